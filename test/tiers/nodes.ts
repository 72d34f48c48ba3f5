// Clusters of any shape, built node by node.

import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';
import { freePort, startRedis } from '../support/servers.js';
import { eventually, forThisTest } from './helpers.js';

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-nodes-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}

/** A node for each item: a range of slots, or `[]`. `argsFor` may add to each node's arguments. */
export async function startNodes(ranges, argsFor = async () => []) {
  const nodes = [];
  for (const slots of ranges) {
    const busPort = await freePort();
    const node = await forThisTest(
      startRedis([
        ...['--cluster-enabled', 'yes', '--cluster-port', String(busPort)],
        ...['--dir', temporaryFolder(), '--repl-diskless-sync-delay', '0'],
        ...(await argsFor()),
      ]),
    );
    const cli = async (...words) => {
      const args = ['-h', '127.0.0.1', '-p', node.port, ...words].map(String);
      return (await promisify(execFile)('redis-cli', args)).stdout.trim();
    };
    await cli('CLUSTER', 'SET-CONFIG-EPOCH', nodes.length + 1);
    if (slots.length > 0) await cli('CLUSTER', 'ADDSLOTSRANGE', ...slots);
    for (const other of nodes) await cli('CLUSTER', 'MEET', '127.0.0.1', other.port, other.busPort);
    nodes.push({ ...node, busPort, cli, id: await cli('CLUSTER', 'MYID') });
  }
  for (const { cli } of nodes) {
    await eventually(() => cli('CLUSTER', 'INFO')).toContain('cluster_state:ok');
    for (const { id } of nodes) await eventually(() => cli('CLUSTER', 'NODES')).toContain(id);
  }
  return nodes;
}
