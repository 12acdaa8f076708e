import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';

/** Debian keeps each version of PostgreSQL's server in a folder of its own, off PATH. */
const POSTGRES = '/usr/lib/postgresql';
const postgresFolders = existsSync(POSTGRES)
  ? readdirSync(POSTGRES).map((version) => join(POSTGRES, version, 'bin'))
  : [];

function find(...names) {
  // On Debian, the rabbitmq-server on PATH only starts the one in this folder as another user.
  const folders = [
    '/usr/lib/rabbitmq/bin',
    ...(process.env.PATH ?? '').split(delimiter),
    '/usr/sbin',
    ...postgresFolders,
  ];
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

export const chromiumPath =
  process.env.CHROMIUM_PATH ?? find('chromium', 'chromium-browser', 'google-chrome');
export const glewlwydPath = find('glewlwyd');
export const opensslPath = find('openssl');
export const kerberosPaths = {
  kdc: find('krb5kdc'),
  util: find('kdb5_util'),
  admin: find('kadmin.local'),
  kinit: find('kinit'),
  curl: find('curl'),
};
export const hasKerberos =
  Object.values(kerberosPaths).every(Boolean) && existsSync('node_modules/kerberos/build');
export const mongodPath = find('mongod');
export const postgresPath = find('postgres');
export const nginxPath = find('nginx');
export const redisPath = find('redis-server');
export const runtimePaths = { bun: find('bun'), deno: find('deno') };
export const brokerPaths = {
  redis: redisPath,
  nats: find('nats-server'),
  mqtt: find('mosquitto'),
  rabbitmq: find('rabbitmq-server'),
  kafka: find('kcat'),
};
