/**
 * A prom-client registry asks each of its metrics for `get()` at a scrape, so the metrics here are
 * plain objects that read the caches then. Nothing imports prom-client, and the user's copy of it
 * does the formatting and escaping.
 */

import { invalidOption, requireMethods, requireOptions } from '../../support/validation.js';
import { type Measure, type MeasuredCache, MEASURES, Reporters, type Sample } from './measures.js';

/** The part of prom-client's `Registry` that is used. */
export interface PrometheusRegistry {
  getSingleMetric(name: string): unknown;
  registerMetric(metric: never): void;
  removeSingleMetric(name: string): void;
}

/** Kept on the registry's metrics, so that it ends with `registry.clear()` and any copy finds it. */
const REPORTERS = Symbol.for('threadcache.prometheus.reporters');

/**
 * Reports `cache` in a prom-client registry, under the label `cache="name"`. The figures cover all
 * threads, so export from one. Counters need `recordStats()`.
 *
 * @returns A function that unregisters the cache.
 */
export function exportToPrometheus(
  cache: MeasuredCache,
  options: { name: string; registry: PrometheusRegistry },
): () => void {
  requireOptions(options ?? null, ['name', 'registry'], 'exportToPrometheus');
  const { name, registry } = options;
  requireMethods(registry, ['registerMetric'], 'The registry of exportToPrometheus');

  const reporters = reportersIn(registry) ?? new Reporters();
  const remove = reporters.add(cache, name, 'exportToPrometheus');
  for (const measure of MEASURES) {
    if (registry.getSingleMetric(metricName(measure))) continue;
    registry.registerMetric(new CacheMetric(measure, reporters) as never);
  }
  return () => {
    remove();
    if (!reporters.isEmpty) return;
    for (const metric of MEASURES.map(metricName)) {
      if (ownerOf(registry.getSingleMetric(metric)) === reporters) {
        registry.removeSingleMetric(metric);
      }
    }
  };
}

class CacheMetric {
  /** An OpenMetrics registry rewrites it. */
  name: string;
  readonly help: string;
  readonly type: Measure['kind'];
  /** How prom-client's cluster mode combines processes. */
  readonly aggregator = 'sum';
  readonly [REPORTERS]: Reporters;

  constructor(
    private readonly measure: Measure,
    reporters: Reporters,
  ) {
    this.name = metricName(measure);
    this.help = measure.description;
    this.type = measure.kind;
    this[REPORTERS] = reporters;
  }

  async get(): Promise<{ values: Sample[] } & Record<string, unknown>> {
    const { name, help, type, aggregator } = this;
    return { name, help, type, aggregator, values: this[REPORTERS].sample(this.measure) };
  }

  /** `registry.resetMetrics()` calls it, but the figures are the cache's. */
  reset(): void {}
}

function reportersIn(registry: PrometheusRegistry): Reporters | undefined {
  let reporters: Reporters | undefined;
  for (const name of MEASURES.map(metricName)) {
    const metric = registry.getSingleMetric(name);
    if (metric && !ownerOf(metric)) {
      throw invalidOption(
        `The registry of exportToPrometheus already has another metric named ${name}. Rename that one, or use a registry of its own.`,
      );
    }
    reporters ??= ownerOf(metric);
  }
  return reporters;
}

function ownerOf(metric: unknown): Reporters | undefined {
  return (metric as Partial<CacheMetric> | undefined)?.[REPORTERS];
}

/** As Micrometer spells it for Prometheus: `cache.gets` is `cache_gets_total`. */
function metricName({ name, unit, kind }: Measure): string {
  const suffix = (unit ? `_${unit}` : '') + (kind === 'counter' ? '_total' : '');
  return name.replaceAll('.', '_') + suffix;
}
