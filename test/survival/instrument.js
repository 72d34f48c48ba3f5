/**
 * Makes a copy of the built package with hooks in it, so that the shipped code needs none. In the
 * copy, `globalThis.afterStore` runs after every store to an array, and `globalThis.onCall` on entry
 * to every method of the shared structures.
 */
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import ts from 'typescript';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** All that writes to shared memory. */
const STRUCTURE_FOLDERS = ['store', 'memory', 'loading/claims'];
const HOOKED_FOLDERS = [
  ...STRUCTURE_FOLDERS,
  'loading/pool',
  'cache/removals',
  'threads',
  'support',
];
const ATOMIC_STORE = /^Atomics\.(store|add|sub|and|or|xor|exchange|compareExchange)$/;
const BULK_STORE = /\.(set|fill|copyWithin|write|copy)$/;
const STORED = 'function stored(result) { globalThis.afterStore?.(); return result; }';

function isStore(node) {
  const { SyntaxKind } = ts;
  if (ts.isBinaryExpression(node)) {
    const { kind } = node.operatorToken;
    const assigns = kind >= SyntaxKind.FirstAssignment && kind <= SyntaxKind.LastAssignment;
    return assigns && ts.isElementAccessExpression(node.left);
  }
  if (ts.isPrefixUnaryExpression(node) || ts.isPostfixUnaryExpression(node)) {
    const steps = [SyntaxKind.PlusPlusToken, SyntaxKind.MinusMinusToken].includes(node.operator);
    return steps && ts.isElementAccessExpression(node.operand);
  }
  if (!ts.isCallExpression(node)) return false;
  const callee = node.expression.getText();
  // Growing a buffer changes shared memory too.
  return ATOMIC_STORE.test(callee) || BULK_STORE.test(callee) || callee.endsWith('.grow');
}

function withHooks(text, hooksCalls) {
  const insertions = [];
  const visit = (node) => {
    if (isStore(node)) insertions.push([node.getStart(), 'stored('], [node.end, ')']);
    if (hooksCalls && ts.isMethodDeclaration(node) && node.body) {
      insertions.push([node.body.getStart() + 1, 'globalThis.onCall?.();']);
    }
    ts.forEachChild(node, visit);
  };
  visit(ts.createSourceFile('file.js', text, ts.ScriptTarget.Latest, true));
  return insertions
    .sort((a, b) => b[0] - a[0])
    .reduce((code, [at, added]) => code.slice(0, at) + added + code.slice(at), text + STORED);
}

/** Returns the URL of the copy's entry point, and a function that deletes the copy. */
export function instrumentedCopy() {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-'));
  cpSync(join(ROOT, 'dist'), join(folder, 'dist'), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  for (const name of HOOKED_FOLDERS) {
    for (const file of readdirSync(join(folder, 'dist', name), { recursive: true })) {
      if (!file.endsWith('.js')) continue;
      const path = join(folder, 'dist', name, file);
      writeFileSync(path, withHooks(readFileSync(path, 'utf8'), STRUCTURE_FOLDERS.includes(name)));
    }
  }
  return {
    url: pathToFileURL(join(folder, 'dist', 'index.js')).href,
    remove: () => rmSync(folder, { recursive: true }),
  };
}
