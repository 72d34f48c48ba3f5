// A task: signs a document with its tenant's key, which is slow to derive.

import { createHmac, scryptSync } from 'node:crypto';
import { threadId } from 'node:worker_threads';
import { attach } from 'threadcache';

const deriveKey = (tenant) => scryptSync('an example secret', tenant, 32);

export default function sign({ keys, tenant, document }) {
  // Attaching is cheap enough to do in each task. If another thread is deriving this key, wait.
  const key = attach(keys).getSync(tenant, deriveKey);
  return { signature: createHmac('sha256', key).update(document).digest('hex'), threadId };
}
