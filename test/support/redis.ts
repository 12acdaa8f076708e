import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Cluster, Redis } from 'ioredis';
import { createClient, createCluster } from 'redis';
import { onTestFinished, vi } from 'vitest';
import { freePort } from './http.js';
import { redisPath } from './programs.js';

const host = '127.0.0.1';
const ignore = () => {};

/** A server of the test's own. With `durable`, what it was told survives `kill`. */
export async function startRedis({ durable = false, args = [] } = {}) {
  const port = await freePort();
  const dir = mkdtempSync(join(tmpdir(), 'gatehouse-redis-'));
  const options = [
    '--port',
    port,
    '--bind',
    host,
    '--dir',
    dir,
    '--save',
    '',
    ...(durable ? ['--appendonly', 'yes', '--appendfsync', 'always'] : []),
    ...args,
  ];
  const admin = new Redis({ host, port, retryStrategy: () => 20, maxRetriesPerRequest: null }).on(
    'error',
    ignore,
  );
  let child;
  const server = {
    port,
    admin,
    async start() {
      child = spawn(redisPath, options.map(String), { stdio: 'ignore' });
      await admin.ping();
    },
    async kill() {
      if (child.kill('SIGKILL')) await once(child, 'exit');
    },
    pause: () => child.kill('SIGSTOP'),
    resume: () => child.kill('SIGCONT'),
    async stop() {
      admin.disconnect();
      await server.kill();
      rmSync(dir, { recursive: true, force: true });
    },
  };
  await server.start();
  return server;
}

export async function startCluster() {
  const nodes = [];
  for (const [from, to] of [
    [0, 5460],
    [5461, 10_922],
    [10_923, 16_383],
  ]) {
    const bus = await freePort();
    const node = await startRedis({ args: ['--cluster-enabled', 'yes', '--cluster-port', bus] });
    await node.admin.call('CLUSTER', 'ADDSLOTSRANGE', from, to);
    for (const known of nodes) await known.admin.call('CLUSTER', 'MEET', host, node.port, bus);
    nodes.push(node);
  }
  const isUp = async ({ admin }) =>
    /cluster_state:ok[^]*cluster_known_nodes:3/.test(await admin.call('CLUSTER', 'INFO'));
  await vi.waitUntil(async () => (await Promise.all(nodes.map(isUp))).every(Boolean), {
    timeout: 30_000,
  });
  return {
    nodes,
    port: nodes[0].port,
    isCluster: true,
    stop: () => Promise.all(nodes.map((node) => node.stop())),
  };
}

export const CLIENTS = ['ioredis', 'redis'];

export async function connect(kind, { port, isCluster = false }) {
  if (kind === 'ioredis') {
    const client = isCluster
      ? new Cluster([{ host, port }])
      : new Redis({ host, port, retryStrategy: () => 20 });
    onTestFinished(() => client.disconnect());
    await client.on('error', ignore).ping();
    return client;
  }
  const url = `redis://${host}:${port}`;
  const client = isCluster
    ? createCluster({ rootNodes: [{ url }] })
    : createClient({ url, socket: { reconnectStrategy: 20 } });
  onTestFinished(() => client.destroy());
  await client.on('error', ignore).connect();
  return client;
}
