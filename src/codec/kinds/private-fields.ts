/**
 * Nothing in the language reveals an object's #private fields, so they are found in the source of
 * its class: a #name directly in the class body, outside comments and literals, and not static.
 */
import { classOf, prototypeOf } from '../objects.js';

/** What TypeScript, esbuild, Babel and SWC turn a #private field into for older targets. */
const COMPILED_PRIVATE =
  /\b(?:__classPrivateField[GS]et|__privateAdd|_classPrivateFieldInitSpec|_class_private_field_init)\b/;

const COMMENT = /\/\/.*|\/\*[^]*?\*\//y;
const STRING = /"(?:\\[^]|[^"\\])*"|'(?:\\[^]|[^'\\])*'/y;
const REGEXP = /\/(?:\\.|\[(?:\\.|[^\]\\\n])*\]|[^/\\\n[])+\//y;
/** From a template's start, or the end of a substitution, to its end or the next substitution. */
const TEMPLATE_PART = /[`}](?:\\[^]|[^\\`$]|\$(?!\{))*(?:`|\$\{)/y;
const WORD_OR_SIGN = /#?[\p{ID_Continue}$]+|\+\+|--|[^]/uy;
/** After these tokens a slash starts a regular expression; after others it divides. */
const BEFORE_REGEXP =
  /^(?:[-+*%&|^!~?:;,=<>([{}]|return|typeof|case|else|yield|await|of|in)$|\$\{$/;
const CONDITIONS = new Set<unknown>(['if', 'for', 'while']);
const MODIFIERS = new Set(['async', 'get', 'set', '*']);

const answersByPrototype = new WeakMap<object, boolean>();

/** Whether objects with this prototype have #private members, inherited ones included. */
export function hasPrivateFields(prototype: object | null): boolean {
  if (prototype === null) return false;
  let hasAny = answersByPrototype.get(prototype);
  if (hasAny === undefined) {
    const owner = classOf(prototype);
    const source = owner ? Function.prototype.toString.call(owner) : '';
    hasAny = declaresPrivate(source) || hasPrivateFields(prototypeOf(prototype));
    answersByPrototype.set(prototype, hasAny);
  }
  return hasAny;
}

function declaresPrivate(source: string): boolean {
  if (COMPILED_PRIVATE.test(source)) return true;
  if (!source.includes('#')) return false;
  let previous = '';
  for (const token of classBodyTokens(source)) {
    if (token[0] === '#' && previous !== 'static' && previous !== '.') return true;
    if (!MODIFIERS.has(token)) previous = token;
  }
  return false;
}

/** The tokens inside exactly one pair of braces. */
function* classBodyTokens(source: string): Generator<string> {
  const open: ('brace' | 'substitution')[] = [];
  const wordsBeforeParentheses: string[] = [];
  let previous = '';
  let at = 0;
  const take = (pattern: RegExp): string | undefined => {
    pattern.lastIndex = at;
    const token = pattern.exec(source)?.[0];
    at += token?.length ?? 0;
    return token;
  };
  while (at < source.length) {
    if (take(COMMENT)) continue;
    const isClosing = source[at] === '}';
    const inTemplate = isClosing ? open.pop() === 'substitution' : source[at] === '`';
    const token =
      (inTemplate ? take(TEMPLATE_PART) : take(STRING)) ??
      (BEFORE_REGEXP.test(previous) ? take(REGEXP) : undefined) ??
      take(WORD_OR_SIGN)!;
    if (token.trim() === '') continue;
    if (token === '{') open.push('brace');
    else if (inTemplate && token.endsWith('${')) open.push('substitution');
    if (open.length === 1) yield token;
    if (token === '(') wordsBeforeParentheses.push(previous);
    const endsCondition = token === ')' && CONDITIONS.has(wordsBeforeParentheses.pop());
    previous = endsCondition ? ';' : token;
  }
}
