// Prints those of Node's modules that are slow to load, and that the first put has loaded.
import { CacheBuilder } from 'threadcache';

CacheBuilder.newBuilder().shared('first').maximumSize(10).build().put('key', 'value');
console.log(process.moduleLoadList.filter((name) => /^NativeModule (crypto|zlib)$/.test(name)));
