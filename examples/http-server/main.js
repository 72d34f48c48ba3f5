// An HTTP server whose request threads share one cache in front of a slow source.
//
//   node examples/http-server/main.js              sends it some requests, and ends
//   node examples/http-server/main.js --port 8080  keeps serving, until Ctrl-C
//
// Run it twice: the second run starts from the first one's snapshot.

import { parseArgs } from 'node:util';
import { startServer } from './server.js';

const { port } = parseArgs({ options: { port: { type: 'string' } } }).values;
const snapshot = new URL('products.snapshot', import.meta.url);
const server = await startServer({ snapshot, port: Number(port ?? 0) });
console.log(`Entries from the snapshot: ${server.restored}`);
console.log(`Serving ${server.url}/products/1 and ${server.url}/metrics\n`);

async function burst(title) {
  const ask = async () => (await fetch(`${server.url}/products/1`)).json();
  const answers = await Promise.all(Array.from({ length: 60 }, ask));
  const threads = new Set(answers.map(({ threadId }) => threadId));
  const queries = new Set(answers.map(({ product }) => product.queryId.slice(0, 8)));
  console.log(`${title}: threads ${[...threads].sort()} answered from query ${[...queries]}`);
}

if (port === undefined) {
  await burst('60 requests at once');
  await fetch(`${server.url}/products/1`, { method: 'DELETE' });
  await burst('After an invalidation');
  await fetch(`${server.url}/brands/acme`, { method: 'DELETE' });
  await burst("After its brand's tag was invalidated");
  await [...server.workers][0].terminate();
  await burst('After a thread was terminated');

  const metrics = await (await fetch(`${server.url}/metrics`)).text();
  console.log(`\n${metrics.match(/^cache_.*/gm).join('\n')}`);
  await server.close();
} else {
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => server.close());
}
