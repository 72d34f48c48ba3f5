import { CacheBuilder, memoize } from 'threadcache';

memoize(CacheBuilder.newBuilder().shared('squares'), (n) => n * n)(7).then(console.log);
