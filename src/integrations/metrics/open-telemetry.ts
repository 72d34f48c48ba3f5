import { requireMethods, requireOptions } from '../../support/validation.js';
import { threadLocal } from '../../threads/thread-local.js';
import { type Measure, type MeasuredCache, MEASURES, Reporters } from './measures.js';

type Callback = (result: { observe(value: number, labels: Record<string, string>): void }) => void;

interface Instrument {
  addCallback(callback: Callback): void;
}

interface InstrumentOptions {
  description?: string;
  unit?: string;
}

/** The part of OpenTelemetry's `Meter` that is used. */
export interface OpenTelemetryMeter {
  createObservableGauge(name: string, options: InstrumentOptions): Instrument;
  createObservableCounter(name: string, options: InstrumentOptions): Instrument;
}

const UNIT_SYMBOLS = { seconds: 's', bytes: 'By' };

/** A meter cannot drop an instrument, so each meter's are made once, by any copy of the package. */
const reportersByMeter = threadLocal('meters', () => new WeakMap<OpenTelemetryMeter, Reporters>());

/**
 * Reports `cache` through an OpenTelemetry meter, with the attribute `cache` set to `name`. The
 * figures cover all threads, so export from one. Counters need `recordStats()`.
 *
 * @returns A function that unregisters the cache.
 */
export function exportToOpenTelemetry(
  cache: MeasuredCache,
  options: { name: string; meter: OpenTelemetryMeter },
): () => void {
  requireOptions(options ?? null, ['name', 'meter'], 'exportToOpenTelemetry');
  const { name, meter } = options;
  requireMethods(meter, ['createObservableGauge'], 'The meter of exportToOpenTelemetry');

  let reporters = reportersByMeter.get(meter);
  if (!reporters) {
    reportersByMeter.set(meter, (reporters = new Reporters()));
    for (const measure of MEASURES) observe(meter, measure, reporters);
  }
  return reporters.add(cache, name, 'exportToOpenTelemetry');
}

function observe(meter: OpenTelemetryMeter, measure: Measure, reporters: Reporters): void {
  const { name, description, unit, kind } = measure;
  const options = { description, unit: unit ? UNIT_SYMBOLS[unit] : '' };
  const instrument =
    kind === 'gauge'
      ? meter.createObservableGauge(name, options)
      : meter.createObservableCounter(name, options);
  instrument.addCallback((result) => {
    for (const { value, labels } of reporters.sample(measure)) result.observe(value, labels);
  });
}
