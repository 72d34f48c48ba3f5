import { realpathSync } from 'node:fs';
import { isAbsolute, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { isMainThread } from 'node:worker_threads';
import { brief } from '../support/brief.js';
import { invalidOption } from '../support/validation.js';
import { isBundledIntoCaller } from './bundles.js';

const EVALUATES_TEXT = /^(-e|-p|-pe|--eval|--print)(=|$)/;
/** What `tsx app` tries when Node's own rules find nothing. */
const TYPESCRIPT_EXTENSIONS = ['.ts', '.tsx', '.mts', '.cts', '.jsx'];

/** The `file:` URL of a module that is given as a URL, the text of one, or an absolute path. */
export function toModuleUrl(module: unknown): string {
  if (module === undefined) {
    throw invalidOption(
      "loaderPool was given undefined, which is what import.meta.url becomes in a CommonJS bundle. Keep the cache's module a file of its own, with threadcache marked external, and pass __filename or bundle as ESM.",
    );
  }
  if (typeof module === 'string' && isAbsolute(module)) return pathToFileURL(module).href;
  try {
    const url = new URL(module as string);
    // Through a path and back, so that each file has one spelling.
    return pathToFileURL(fileURLToPath(url)).href + url.search;
  } catch (cause) {
    throw invalidOption(
      `loaderPool needs the file: URL or absolute path of the module that builds the cache, not ${brief(module)}. Pass import.meta.url, or __filename in CommonJS.`,
      cause,
    );
  }
}

/** Throws `INVALID_OPTION` if a pool thread that imported the module would run the wrong code. */
export function checkPoolModule(moduleUrl: string): void {
  refuseEntryModule(moduleUrl);
  if (!isBundledIntoCaller(moduleUrl)) return;
  throw invalidOption(
    `loaderPool was given ${fileURLToPath(moduleUrl)}, which is the source of this bundle, so the pool would run other code than was built. Mark the cache's module and threadcache external: with "externals" in webpack, or in Next by moving the module to a package that is listed in serverExternalPackages. Or pass { threads: 0 } to load on the calling thread.`,
  );
}

/** Every pool thread imports the module, so the entry module would start the program again. */
function refuseEntryModule(moduleUrl: string): void {
  const path = realPathOf(fileURLToPath(moduleUrl));
  if (path === undefined || path !== entryPath()) return;
  throw invalidOption(
    `loaderPool was given the process's entry module, ${path}. Every pool thread imports that module, and so would run the whole program again. Give the cache a module of its own, and import that. In a bundle, make it an entry point of its own, and mark it and threadcache external.`,
  );
}

function entryPath(): string | undefined {
  const script = process.argv[1];
  if (!isMainThread || !script || process.execArgv.some((flag) => EVALUATES_TEXT.test(flag))) {
    return undefined;
  }
  const path = resolve(script);
  try {
    // Not imported, or webpack would warn that it cannot follow it.
    const { createRequire } = process.getBuiltinModule('node:module');
    // As Node found it: `node app` and `node .` name no file.
    return realPathOf(createRequire(path).resolve(path));
  } catch {
    return [path.replace(/\.[cm]?js$/, ''), join(path, 'index')]
      .flatMap((stem) => TYPESCRIPT_EXTENSIONS.map((extension) => realPathOf(stem + extension)))
      .find((found) => found !== undefined);
  }
}

function realPathOf(path: string): string | undefined {
  try {
    return realpathSync(path);
  } catch {
    return undefined;
  }
}
