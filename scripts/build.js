/**
 * Builds the package, in two forms.
 *
 * - `dist/**` is tsc's output, one ES module for each source file. Bundlers take it, by the
 *   `module` condition, and tests import its parts.
 * - `dist/node/` is what Node runs: those modules joined into a few CommonJS files, which load
 *   several times as fast, and load where `require` cannot take an ES module. Its ES module entry
 *   points only re-export them, so `import` and `require` give the same classes and the same types.
 *
 * An entry point is `src/<name>.ts` and a line under `exports` in package.json.
 */
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, join, relative } from 'node:path';
import { rolldown } from 'rolldown';

const ROOT = join(import.meta.dirname, '..');
const DIST = join(ROOT, 'dist');
const NODE_FORM = join(DIST, 'node');

/** Files that threads start from. In either form, each lies beside the code that starts it. */
const THREAD_SCRIPTS = ['loading/pool/pool-supervisor.js', 'loading/pool/pool-worker.js'];

/**
 * Dependencies that are copied in. To find `ms` takes longer than to run it. `require` would give
 * the msgpackr that loads a native addon, and that the application's extensions change.
 */
const COPIED_PACKAGES = ['ms', 'msgpackr'];

const read = (...path) => readFileSync(join(...path), 'utf8');
const manifest = JSON.parse(read(ROOT, 'package.json'));
const entryPoints = Object.values(manifest.exports).flatMap(({ module }) =>
  module ? [relative('dist', module)] : [],
);

function compile() {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  const { status } = spawnSync(process.execPath, [tsc], { cwd: ROOT, stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}

function isExternal(specifier) {
  const isPackage = /^[@\w][^:]/.test(specifier);
  return isPackage && !COPIED_PACKAGES.includes(specifier.split('/')[0]);
}

/** Everything that the main entry point loads at once, which becomes one file. */
function coreModules(context) {
  const modules = new Set(context.getModuleInfo(join(DIST, 'index.js')).importedIds);
  for (const id of modules) {
    for (const imported of context.getModuleInfo(id)?.importedIds ?? []) modules.add(imported);
  }
  return modules;
}

/**
 * Binds the names from Node's own modules once, as `import` does, so that fake timers do not reach
 * them. It does without `require`, which an application's ES module bundle would lack.
 */
function bindBuiltins(code) {
  return code.replace(
    /^import (\{[^}]*\}) from ('node:[\w/]+');/gm,
    (_, names, id) => `const ${names.replaceAll(' as ', ': ')} = process.getBuiltinModule(${id});`,
  );
}

async function bundle() {
  const build = await rolldown({
    input: [...entryPoints, ...THREAD_SCRIPTS].map((file) => join(DIST, file)),
    cwd: DIST,
    platform: 'node',
    external: isExternal,
    plugins: [{ name: 'builtins', transform: bindBuiltins }],
    preserveEntrySignatures: 'allow-extension',
    checks: { pluginTimings: false },
    onLog(level, log) {
      if (level === 'warn') throw new Error(log.message);
    },
  });
  let core;
  const { output } = await build.generate({
    format: 'cjs',
    strict: true,
    exports: 'named',
    esModule: true,
    topLevelVar: false,
    comments: false,
    minifyInternalExports: false,
    externalLiveBindings: false,
    chunkFileNames: 'shared-[name].js',
    codeSplitting: {
      groups: [
        { name: (id, context) => ((core ??= coreModules(context)).has(id) ? 'core' : null) },
      ],
    },
  });
  await build.close();
  return output;
}

/** Undoes what the bundler does to constants, which would hide from the engine that they are. */
function withConstants(code) {
  const getter =
    /^Object\.defineProperty\(exports, "([\w$]+)", \{\s+enumerable: true,\s+get: function\(\) \{\s+return ([\w$]+);\s+\}\s+\}\);/gm;
  const variables = new Set([...code.matchAll(/^let ([\w$]+)/gm)].map(([, name]) => name));
  return code
    .replace(/^var (?=[\w$]+ = class\b)/gm, 'const ')
    .replace(getter, (all, key, name) => (variables.has(name) ? all : `exports.${key} = ${name};`));
}

/** One wide character would make the engine decode, and keep, the whole file at two bytes each. */
function inAscii(code) {
  const escape = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return code.replace(/[\u0080-\uffff]/g, escape);
}

/** The text of each file of `dist/node/` that tsc does not write, by name. */
function filesOf(chunks) {
  const licenses = COPIED_PACKAGES.map((name) => {
    const folder = join(ROOT, 'node_modules', name);
    const file = readdirSync(folder).find((file) => /^license/i.test(file));
    return `These files include a copy of ${name}.\n\n${read(folder, file)}`;
  });
  const files = new Map([
    ['package.json', '{ "type": "commonjs" }\n'],
    ['LICENSES.txt', licenses.join('\n')],
  ]);
  for (const { fileName, code, exports } of chunks) {
    files.set(fileName, inAscii(withConstants(code)));
    if (!entryPoints.includes(fileName)) continue;
    const name = basename(fileName, '.js');
    files.set(`${name}.mjs`, `export { ${exports.join(', ')} } from './${fileName}';\n`);
    files.set(`${name}.d.mts`, `export * from './${fileName}';\n`);
  }
  return files;
}

/** tsc leaves the output of a source file that has been moved or deleted. */
function removeStaleFiles(folder, isCurrent) {
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) removeStaleFiles(path, isCurrent);
    const isStale = entry.isDirectory() ? readdirSync(path).length === 0 : !isCurrent(path);
    if (isStale) rmSync(path, { recursive: true });
  }
}

function isFromTsc(path) {
  const [folder, extension] = path.startsWith(NODE_FORM) ? [NODE_FORM, '.d.ts'] : [DIST, '.js'];
  if (!path.endsWith(extension)) return basename(path) === '.tsbuildinfo';
  return existsSync(join(ROOT, 'src', `${relative(folder, path).slice(0, -extension.length)}.ts`));
}

compile();
const files = filesOf(await bundle());
mkdirSync(NODE_FORM, { recursive: true });
for (const [name, text] of files) writeFileSync(join(NODE_FORM, name), text);
removeStaleFiles(DIST, (path) => files.has(relative(NODE_FORM, path)) || isFromTsc(path));
