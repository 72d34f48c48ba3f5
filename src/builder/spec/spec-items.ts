/**
 * Cuts a spec into items. The grammar is Guava's, made lenient about how people type:
 *
 *   spec  = items, separated by a comma or a line break, with an optional comma at the end.
 *           The whole may be in quotes.
 *   item  = key | key "=" value
 *   value = text without , = or a line break | text in quotes
 *
 * A # starts a comment, to the end of its line. But a name or a path may hold a # or a single
 * quote, so in an unquoted value of a key that takes text, they are part of the value.
 */

/** A quoted string, a comma, an equals sign, white space, a comment, or a run of anything else. */
const TOKEN =
  /"(?:[^"\\]|\\.)*"|'[^'\n\r]*'|[,=]|[\s\x85]+|#[^\n\r\x85\u2028\u2029]*|[^\s\x85,=#]+/y;
const TOKEN_IN_TEXT = /"(?:[^"\\]|\\.)*"|[,=]|[\s\x85]+|[^\s\x85,=]+/y;
const SPACE = /^[\s\x85]/;
const LINE_BREAK = /[\n\r\x85\u2028\u2029]/;
const SPACE_AND_COMMENTS = /(?:[\s\x85]+|#[^\n\r\x85\u2028\u2029]*)*/y;
const CLOSING_QUOTES: Record<string, string | undefined> = {
  '"': '"',
  "'": "'",
  '“': '”',
  '‘': '’',
};

/** The items of `spec`, each as its trimmed parts between equals signs. */
export function splitItems(spec: string, takesText: (key: string) => boolean): string[][] {
  const text = withoutOuterQuotes(spec);
  const items = [['']];
  let gap = '';
  for (let at = 0; at < text.length;) {
    const parts = items.at(-1)!;
    const part = parts.at(-1)!;
    const endsItem = part !== '' && LINE_BREAK.test(gap);
    const isInText = parts.length > 1 && !endsItem && !part.startsWith('"') && takesText(parts[0]);
    const token = matchAt(isInText ? TOKEN_IN_TEXT : TOKEN, text, at);
    at += token.length;
    if (!isInText && token.startsWith('#')) continue;
    if (SPACE.test(token)) {
      gap = token;
      continue;
    }
    if (token === ',') items.push(['']);
    else if (token === '=') parts.push('');
    else if (endsItem) items.push([token]);
    else parts[parts.length - 1] += part === '' ? token : gap + token;
    gap = '';
  }
  if (items.at(-1)!.join('=') === '') items.pop();
  return items;
}

/** Docker's env files and Windows' `set` leave in the quotes that a shell would take off. */
function withoutOuterQuotes(text: string): string {
  const pastComments = (at: number): number => at + matchAt(SPACE_AND_COMMENTS, text, at).length;
  const start = pastComments(0);
  const quote = CLOSING_QUOTES[text.charAt(start)];
  for (let end = start; quote && (end = text.indexOf(quote, end + 1)) > 0;) {
    if (pastComments(end + 1) < text.length) continue;
    const inner = text.slice(start + 1, end);
    const isEscaped = quote === '"' && inner.includes('\\"');
    return isEscaped ? inner.replace(/\\(["\\])/g, '$1') : inner;
  }
  return text;
}

function matchAt(pattern: RegExp, text: string, at: number): string {
  pattern.lastIndex = at;
  return pattern.exec(text)![0];
}
