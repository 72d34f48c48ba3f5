// A URL trusts what Node trusts, so these caches run in a process that has been given the certificate.

import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createSecureContext, createServer } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort, hasServer, startRedis } from '../support/servers.js';
import { CLIENT_VERSIONS, forThisTest, openRedis, ownCluster, runScript } from './helpers.js';
import { startNodes, temporaryFolder } from './nodes.js';

function makeCertificate(name) {
  const [key, cert] = ['key.pem', 'cert.pem'].map((file) => join(temporaryFolder(), file));
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=${name} -addext subjectAltName=DNS:${name}`;
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], {
    stdio: 'ignore',
  });
  return { key, cert };
}

const tlsArgs = ({ key, cert }, port) => [
  ...['--tls-port', String(port), '--tls-key-file', key, '--tls-cert-file', cert],
  ...['--tls-ca-cert-file', cert, '--tls-auth-clients', 'no'],
];

/** What comes of writing twenty keys in one cache, and hearing of it in another. */
const outcomeOf = (url, { cert }) =>
  runScript(
    `import { setTimeout as sleep } from 'node:timers/promises';
    import { CacheBuilder } from 'threadcache';
    import { redisTier } from 'threadcache/redis';
    import { tiered } from 'threadcache/tiered';
    const tier = redisTier({ url: '${url}', prefix: 'p', timeout: '20s' });
    const [a, b] = [1, 2].map(() => tiered(CacheBuilder.newBuilder().onError(() => {}), tier, String));
    const keys = [...Array(20).keys()];
    try {
      await b.getAll(keys);
      await a.invalidateAll(keys);
      while (b.local.size() > 0) await sleep(5);
      console.log('heard');
    } catch (error) {
      console.log(error.message);
    }`,
    { NODE_EXTRA_CA_CERTS: cert },
  );

describe.skipIf(!hasServer('redis-server'))('TLS', () => {
  test.each([
    ['localhost', /^heard$/],
    ['other.invalid', /not in the cert's altnames/],
  ])('a server at localhost whose certificate is for %s', async (name, expected) => {
    const [certificate, port] = [makeCertificate(name), await freePort()];
    await forThisTest(startRedis(tlsArgs(certificate, port)));
    expect(await outcomeOf(`rediss://localhost:${port}`, certificate)).toMatch(expected);
  });

  test("every connection sends the host's name", async () => {
    const [certificate, redis] = [makeCertificate('localhost'), await forThisTest(startRedis())];
    const context = createSecureContext({
      key: readFileSync(certificate.key),
      cert: readFileSync(certificate.cert),
    });
    // It has no certificate for a client that sends no name.
    const front = createServer({ SNICallback: (_, use) => use(null, context) }, (socket) => {
      const upstream = connect(redis.port, '127.0.0.1').on('error', () => {});
      socket
        .on('error', () => {})
        .pipe(upstream)
        .pipe(socket);
    });
    await once(front.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void front.close());
    expect(await outcomeOf(`rediss://localhost:${front.address().port}`, certificate)).toBe(
      'heard',
    );
  });

  test('a cluster that announces host names, or only addresses', async () => {
    const certificate = makeCertificate('localhost');
    const ports = [];
    const halves = [
      [0, 8191],
      [8192, 16383],
    ];
    const nodes = await startNodes(halves, async () => {
      ports.push(await freePort());
      return [...tlsArgs(certificate, ports.at(-1)), '--tls-cluster', 'yes'];
    });
    const url = `rediss://localhost:${ports[0]}`;
    expect(await outcomeOf(url, certificate)).toBe('heard');

    for (const { cli } of nodes) {
      await cli('CONFIG', 'SET', 'cluster-announce-hostname', 'localhost');
      await cli('CONFIG', 'SET', 'cluster-preferred-endpoint-type', 'hostname');
    }
    for (const { cli } of nodes) {
      const names = async () => (await cli('CLUSTER', 'NODES')).match(/,localhost/g);
      await expect.poll(names, { timeout: 15_000 }).toHaveLength(2);
    }
    expect(await outcomeOf(url, certificate)).toBe('heard');
    const defaults = { socket: { tls: true, ca: readFileSync(certificate.cert) } };
    for (const version of CLIENT_VERSIONS) {
      const cache = openRedis(
        { ...(await ownCluster(version, { rootNodes: [{ url }], defaults })), prefix: 'q' },
        String,
      );
      await cache.getAll([...Array(20).keys()]);
      await cache.invalidateAll();
      expect(cache.errors).toEqual([]);
    }
  });
});
