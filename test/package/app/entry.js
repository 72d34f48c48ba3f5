import { CacheBuilder } from 'threadcache';

const threads = Number(process.argv[2]);
const builder = CacheBuilder.newBuilder()
  .shared('entry')
  .loaderPool(import.meta.url, { threads });
console.log(builder.build((n) => n * n).getSync(7));
