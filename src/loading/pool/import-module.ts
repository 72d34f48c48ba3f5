/** Imports the user's module on a pool thread, through tsx if it is TypeScript. */
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { reasonOf } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';

const TYPESCRIPT = /\.[cm]?tsx?$/;

let isTsxRegistered = false;

export async function importModule(moduleUrl: string): Promise<void> {
  const isTypeScript = TYPESCRIPT.test(new URL(moduleUrl).pathname);
  // Under tsx a JavaScript module may import TypeScript, and tsx does not reach workers by itself.
  const isUnderTsx = process.execArgv.some((flag) => /(^|[\\/=])tsx($|[\\/])/.test(flag));
  const hasTsx = (isTypeScript || isUnderTsx) && (await registerTsx(moduleUrl));
  if (isTypeScript && !hasTsx && !Reflect.get(process.features, 'typescript')) {
    throw new CacheError(
      'UNSUPPORTED',
      `The loader pool cannot import ${moduleUrl}: this version of Node does not run TypeScript. ` +
        'Install tsx, or compile the module to JavaScript.',
    );
  }
  try {
    await import(moduleUrl);
  } catch (error) {
    throw importFailure(moduleUrl, error, isTypeScript && !hasTsx);
  }
}

export function importFailure(moduleUrl: string, cause: unknown, mayNeedTsx = false): CacheError {
  const reason = reasonOf(cause);
  return new CacheError(
    'NO_LOADER',
    `The loader pool failed to import ${moduleUrl}: ${reason}. The module's top-level code must ` +
      'be able to run on a worker thread, from that file as it is. In a bundle, mark the module ' +
      'external. If it needs the transforms or mocks of a test runner, pass { threads: 0 }.' +
      (mayNeedTsx ? ' Install tsx if it is TypeScript that Node cannot run by itself.' : ''),
    { cause },
  );
}

export function importTimedOut(moduleUrl: string): CacheError {
  return new CacheError(
    'LOAD_TIMEOUT',
    `The loader pool was still importing ${moduleUrl} long after loadTimeout. Look for a wait in ` +
      "the module's top-level code, or raise loadTimeout.",
  );
}

async function registerTsx(moduleUrl: string): Promise<boolean> {
  for (const base of [moduleUrl, import.meta.url]) {
    if (isTsxRegistered) break;
    const require = createRequire(base);
    let entries: string[];
    try {
      entries = ['tsx/cjs/api', 'tsx/esm/api'].map((name) => require.resolve(name));
    } catch {
      continue;
    }
    for (const entry of entries) {
      // The CommonJS build of the ESM hooks looks for its loader in the wrong place.
      const url = pathToFileURL(entry.replace(/\.cjs$/, '.mjs')).href;
      ((await import(url)) as { register(): unknown }).register();
    }
    isTsxRegistered = true;
  }
  return isTsxRegistered;
}
