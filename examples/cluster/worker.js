// One worker process. It does what the primary asks, as a server would for its requests.

import { counts, prices } from './prices.js';

const handlers = {
  getAll: async (products) => Object.fromEntries(await prices.getAll(products)),
  invalidate: (product) => prices.invalidate(product),
  queries: () => counts.queries,
};

process.on('message', async ({ action, argument }) => {
  process.send({ result: await handlers[action](argument) });
});
process.send('ready');
