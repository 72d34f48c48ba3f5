/**
 * Tells whether a bundler has compiled a module into the running program. webpack, Turbopack and Bun
 * turn its `import.meta.url` into the place of its source, so a pool would run that, unbuilt.
 *
 * Nothing marks such a URL. But the source's own file is then not on the stack, and one that is has
 * the bundler's replacement in its text.
 */
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const DEEPEST_FRAME = 50;
const NAMES_ITSELF = /\bimport\.meta\b|\b__filename\b/;
/** Turbopack's replacement is a call, with the path from the project's root. */
const TURBOPACK_URL = /\.[FP]\("([^"]+)"/g;
/** In development, webpack evaluates each module under a name of this kind. */
const WEBPACK_SCRIPT = /^webpack(-internal)?:/;

/** Whether the code that is calling is a bundler's copy of the module at `moduleUrl`. */
export function isBundledIntoCaller(moduleUrl: string): boolean {
  const path = fileURLToPath(moduleUrl);
  const scripts = scriptsOnStack();
  if (scripts.includes(path) || !NAMES_ITSELF.test(textOf(path))) return false;
  return scripts.some(
    (script) => WEBPACK_SCRIPT.test(script) || hasReplacement(textOf(script), moduleUrl, path),
  );
}

function hasReplacement(text: string, moduleUrl: string, path: string): boolean {
  const slashed = path.replaceAll('\\', '/');
  return (
    text.includes(`"${moduleUrl}"`) ||
    text.includes(`__filename = ${JSON.stringify(path)}`) ||
    [...text.matchAll(TURBOPACK_URL)].some(([, fromRoot]) => slashed.endsWith(`/${fromRoot}`))
  );
}

/** As the engine has them, since a source map would give a bundle's frames the source's name. */
function scriptsOnStack(): string[] {
  const { prepareStackTrace, stackTraceLimit } = Error;
  const holder: { stack?: unknown } = {};
  try {
    Reflect.set(Error, 'stackTraceLimit', DEEPEST_FRAME);
    Reflect.set(Error, 'prepareStackTrace', (_: unknown, frames: unknown) => frames);
    Error.captureStackTrace(holder);
    const frames = Array.isArray(holder.stack) ? (holder.stack as NodeJS.CallSite[]) : [];
    const names = frames.map((frame) => frame.getFileName() ?? frame.getScriptNameOrSourceURL());
    return [...new Set(names)].flatMap((name) => (name ? [pathOf(name)] : []));
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
    Reflect.set(Error, 'prepareStackTrace', prepareStackTrace);
  }
}

function pathOf(script: string): string {
  try {
    return fileURLToPath(script);
  } catch {
    return script;
  }
}

function textOf(path: string): string {
  try {
    return readFileSync(/* turbopackIgnore: true */ path, 'utf8');
  } catch {
    return '';
  }
}
