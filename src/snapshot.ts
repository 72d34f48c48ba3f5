export { loadSnapshot } from './integrations/snapshot/load.js';
export { saveSnapshot } from './integrations/snapshot/save.js';
