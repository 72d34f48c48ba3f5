// Compiled, never run: the optional peers' own types fit ours.

import { metrics } from '@opentelemetry/api';
import Keyv from 'keyv';
import { Registry } from 'prom-client';
import { CacheBuilder, cached, memoize } from 'threadcache';
import { keyvStore } from 'threadcache/keyv';
import { exportToOpenTelemetry, exportToPrometheus } from 'threadcache/metrics';
import { undiciStore } from 'threadcache/undici';
import { interceptors } from 'undici';

const cache = CacheBuilder.newBuilder().build((id: number) => ({ id }));
const double = memoize(CacheBuilder.newBuilder(), (n: number) => n * 2);

exportToPrometheus(cache, { name: 'a', registry: new Registry() })();
exportToOpenTelemetry(double.cache, { name: 'a', meter: metrics.getMeter('app') })();
new Keyv({ store: keyvStore(CacheBuilder.newBuilder().build()) });
new Keyv(keyvStore(CacheBuilder.newBuilder().build()), { namespace: 'a' });

// A declaration file can give these their types, though the package exports no name for them.
export const store = undiciStore(CacheBuilder.newBuilder().build());
export const forAMinute = cached(CacheBuilder.newBuilder(), { ttl: '1m' });
interceptors.cache({ store });

// @ts-expect-error a registry is not a meter
exportToOpenTelemetry(cache, { name: 'a', meter: new Registry() });
