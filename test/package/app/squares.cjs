const { threadId } = require('node:worker_threads');
const { CacheBuilder, memoize } = require('threadcache');

exports.square = memoize(
  CacheBuilder.newBuilder().shared('squares').loaderPool(__filename),
  (n) => `${n * n} from ${threadId}`,
);
