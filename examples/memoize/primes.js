// Pool threads import this module, so it holds the function and nothing that starts the program.

import { CacheBuilder, memoize } from 'threadcache';

function countPrimes(limit) {
  let count = 0;
  for (let n = 2; n <= limit; n++) {
    let divisor = 2;
    while (divisor * divisor <= n && n % divisor !== 0) divisor++;
    if (divisor * divisor > n) count++;
  }
  return count;
}

const builder = CacheBuilder.newBuilder().maximumSize(1000);

export const countHere = memoize(builder, countPrimes);
export const countOnPool = memoize(
  builder.shared('primes').loaderPool(import.meta.url),
  countPrimes,
);
