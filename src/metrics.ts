export { exportToOpenTelemetry } from './integrations/metrics/open-telemetry.js';
export { exportToPrometheus } from './integrations/metrics/prometheus.js';
