// npm run bench [-- --adapters node --parts cpu,routes,hits,refusals,extras,scale --rounds 9 --seconds 1]
// For the part "cpu": [--rows 'Open route' --pairs 3 --slices 200 --against ../other-checkout]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { SignJWT } from 'jose';
import { compareCpu, cpuRows } from './cpu.js';
import {
  cookieLinesFor,
  median,
  ratios,
  spread,
  startChild,
  takeTurns,
  throughput,
} from './harness.js';
import { ADAPTERS } from './nest.js';
import { CLAIMS } from './stacks.js';
import { keyPair } from '../test/support/key-pair.js';

const text = (value) => ({ type: 'string', default: value });
const { values: flags } = parseArgs({
  options: {
    adapters: text(ADAPTERS.join()),
    parts: text('cpu,routes,hits,refusals,extras,scale'),
    rounds: text('9'),
    seconds: text('1'),
    rows: text(''),
    pairs: text('3'),
    slices: text('200'),
    against: text(''),
  },
});
const [rounds, seconds] = [Number(flags.rounds), Number(flags.seconds)];

const keys = keyPair('rsa', { modulusLength: 2048 });
const publicKey = keys.publicKey.export({ type: 'spki', format: 'pem' });
const folder = mkdtempSync(join(tmpdir(), 'gatehouse-bench-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));

function headerFile(name, lines) {
  writeFileSync(join(folder, name), lines.join('\n'));
  return join(folder, name);
}

function tokens(count) {
  const sign = (_, n) =>
    new SignJWT({ sub: `user-${n}`, roles: ['admin'], iss: CLAIMS.issuer, aud: CLAIMS.audience })
      .setProtectedHeader({ alg: 'RS256' })
      .setExpirationTime('6h')
      .sign(keys.privateKey);
  return Promise.all(Array.from({ length: count }, sign));
}

// The cache holds 10,000 tokens, so of 25,000 in turn each is gone before it comes again.
const all = await tokens(/routes|cpu/.test(flags.parts) ? 25_000 : 100);
const asLines = (list) => list.map((token) => `authorization: Bearer ${token}`);
const PLAIN = headerFile('plain', ['accept: */*']);
const COMPRESSED = headerFile('compressed', ['accept-encoding: gzip, deflate, br']);
const RETURNING = headerFile('returning', asLines(all.slice(0, 100)));

/** Each run of wrk starts at the top of its file, so each gets the list from another place. */
function newTokens() {
  let next = 0;
  return async (url, duration) => {
    const rate = await throughput(
      url,
      headerFile('new', asLines([...all.slice(next), ...all.slice(0, next)])),
      duration,
    );
    next = (next + Math.ceil(rate * (duration + 0.5))) % all.length;
    return rate;
  };
}

const table = new Map();
function report(row, adapter, cell) {
  table.set(row, { ...table.get(row), [adapter]: cell });
  console.error(`${adapter}: ${row}: ${cell}`);
}

async function withServers(adapter, wanted, use) {
  const servers = {};
  try {
    for (const [name, options] of Object.entries(wanted))
      servers[name] = await startChild('server.js', {
        adapter,
        publicKey,
        stack: name,
        ...options,
      });
    await use(servers);
  } finally {
    await Promise.all(Object.values(servers).map((server) => server.stop()));
  }
}

/** Each contender is [server, path, a header file or a function that measures]. */
async function compare(contenders) {
  const measure = ([server, path, load], duration) =>
    typeof load === 'string'
      ? throughput(server.url + path, load, duration)
      : load(server.url + path, duration);
  for (const contender of Object.values(contenders)) await measure(contender, 2);
  return takeTurns(
    Object.fromEntries(
      Object.entries(contenders).map(([name, it]) => [name, () => measure(it, seconds)]),
    ),
    rounds,
  );
}

/** Measures `contenders`, and reports each `[title, a, b]` of `rows` as a ÷ b. Without b, it reports a's rate. */
async function measureRows(adapter, contenders, rows) {
  const rates = await compare(contenders);
  for (const [row, a, b] of rows)
    report(row, adapter, b ? spread(ratios(rates[a], rates[b])) : median(rates[a]).toFixed(0));
}

const oursWith = (extra, more) => ({ stack: 'ours', extra, ...more });

const routes = (adapter) =>
  withServers(
    adapter,
    { bare: {}, tuned: {}, ours: {}, alone: oursWith('alone') },
    ({ bare, tuned, ours, alone }) =>
      measureRows(
        adapter,
        {
          bareOpen: [bare, '/open', PLAIN],
          aloneOpen: [alone, '/open', PLAIN],
          oursOpen: [ours, '/open', PLAIN],
          bare: [bare, '/admin', RETURNING],
          alone: [alone, '/admin', RETURNING],
          ours: [ours, '/admin', RETURNING],
          tuned: [tuned, '/admin', RETURNING],
          oursNew: [ours, '/admin', newTokens()],
        },
        [
          ['Open route: bare, requests/s', 'bareOpen'],
          ['Open route: access alone ÷ bare', 'aloneOpen', 'bareOpen'],
          ['Open route: ours ÷ bare', 'oursOpen', 'bareOpen'],
          ['RS256 and a role: access alone ÷ bare', 'alone', 'bare'],
          ['RS256 and a role: ours ÷ bare', 'ours', 'bare'],
          ['RS256 and a role: ours ÷ tuned', 'ours', 'tuned'],
          ['RS256, every token new: ours ÷ tuned', 'oursNew', 'tuned'],
        ],
      ),
  );

async function hits(adapter) {
  const redis = await startRedis();
  const variants = [
    ['22 KB hit', undefined, PLAIN],
    ['22 KB hit, compressed', 'compress', COMPRESSED],
    ['22 KB hit on Redis', 'redis', PLAIN],
  ];
  try {
    for (const [title, extra, load] of variants) {
      const options = { extra, redisPort: redis.port };
      await withServers(adapter, { usual: options, ours: options }, ({ usual, ours }) =>
        measureRows(adapter, { usual: [usual, '/cached', load], ours: [ours, '/cached', load] }, [
          [`${title}: ours ÷ usual`, 'ours', 'usual'],
        ]),
      );
    }
  } finally {
    redis.child.kill();
  }
}

const refusals = (adapter) =>
  withServers(adapter, { tuned: {}, throttler: {}, ours: { extra: 'limits' } }, async (servers) => {
    const bodyFile = headerFile('body', [
      JSON.stringify(
        Array.from({ length: 2000 }, (_, id) => ({ id, name: `Mission number ${id}`, on: true })),
      ),
    ]);
    const refused = (more) => (url, duration) =>
      throughput(url, PLAIN, duration, { status: 401, ...more });
    const rates = await compare({
      accepted: [servers.ours, '/admin', RETURNING],
      guest: [servers.ours, '/admin', refused()],
      tunedGuest: [servers.tuned, '/admin', refused()],
      post: [servers.ours, '/admin', refused({ bodyFile })],
      tunedPost: [servers.tuned, '/admin', refused({ bodyFile })],
      limited: [servers.ours, '/limited', RETURNING],
      throttled: [servers.throttler, '/limited', RETURNING],
    });
    const rows = [
      ['No token: ours ÷ tuned', 'guest', 'tunedGuest'],
      ['No token ÷ an accepted request', 'guest', 'accepted'],
      ["A guest's 100 KB POST: ours ÷ tuned", 'post', 'tunedPost'],
      ['With ÷ without a rate limit', 'limited', 'accepted'],
      ['Our rate limit ÷ `@nestjs/throttler`', 'limited', 'throttled'],
    ];
    for (const [row, a, b] of rows) report(row, adapter, spread(ratios(rates[a], rates[b])));
  });

async function startRedis() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  probe.close();
  const child = spawn('redis-server', [
    '--port',
    String(port),
    '--bind',
    '127.0.0.1',
    '--save',
    '',
    '--dir',
    folder,
  ]);
  for await (const chunk of child.stdout.iterator({ destroyOnReturn: false }))
    if (String(chunk).includes('Ready to accept')) break;
  return { port, child };
}

async function extras(adapter) {
  await withServers(
    adapter,
    {
      ours: {},
      context: oursWith('context'),
      cookie: oursWith('cookie'),
      timing: oursWith('timing'),
    },
    async (servers) => {
      const cookies = await cookieLinesFor(servers.cookie.url, asLines(all.slice(0, 100)));
      const rates = await compare({
        bearer: [servers.ours, '/admin', RETURNING],
        context: [servers.context, '/admin', RETURNING],
        cookie: [servers.cookie, '/admin', headerFile('cookies', cookies)],
        signIn: [servers.cookie, '/sign-in', RETURNING],
        timing: [servers.timing, '/admin', RETURNING],
      });
      const rows = [
        ['RequestContext on ÷ off', 'context', 'bearer'],
        ['session cookie ÷ returning token', 'cookie', 'bearer'],
        ['issuing a cookie ÷ returning token', 'signIn', 'bearer'],
        ['Server-Timing on ÷ off', 'timing', 'bearer'],
      ];
      for (const [row, a, b] of rows) report(row, adapter, spread(ratios(rates[a], rates[b])));
    },
  );
}

async function scale(adapter) {
  const boot = (stack) => async () => {
    const server = await startChild('server.js', { adapter, publicKey, stack, endpoints: 2000 }, [
      '--expose-gc',
    ]);
    await server.stop();
    return server;
  };
  const { bare, ours } = await takeTurns({ bare: boot('bare'), ours: boot('ours') }, rounds);
  for (const [field, title] of [
    ['processMs', 'Process start to listening, ms'],
    ['bootMs', '`create()` to listening, ms'],
    ['heapMb', 'Heap, MiB'],
  ]) {
    const values = (runs) => runs.map((run) => run[field]);
    report(`${title}: bare`, adapter, median(values(bare)).toFixed(0));
    report(`${title}: ours ÷ bare`, adapter, spread(ratios(values(ours), values(bare))));
  }
}

async function cpu(adapter) {
  const { rows, against } = flags;
  const known = all.slice(0, 100);
  // Each has the signature of another token.
  const forged = known.map((it, n) =>
    it
      .split('.')
      .with(2, all[n + 1].split('.')[2])
      .join('.'),
  );
  const lines = { known: asLines(known), fresh: asLines(all), forged: asLines(forged) };
  const settings = { pairs: Number(flags.pairs), slices: Number(flags.slices) };
  for (const [row, ...sides] of cpuRows(lines, against).filter(([it]) =>
    new RegExp(`^Control|${String(rows)}`).test(it),
  )) {
    const pairs = await compareCpu(
      sides.map((it) => ({ ...it, server: { ...it.server, adapter, publicKey } })),
      settings,
    );
    const [peer, own] = [0, 1].map((side) => pairs.map((pair) => pair[side]));
    report(row, adapter, `${spread(ratios(peer, own))}; ${median(own).toFixed(1)} µs`);
  }
}

console.log(
  `Node ${process.versions.node}, ${cpus().length} × ${cpus()[0].model}; ${rounds} rounds of ${seconds} s, and ${Number(flags.pairs)} pairs for CPU time: median (lowest–highest).`,
);
const adapters = flags.adapters.split(',');
for (const part of flags.parts.split(',')) {
  table.clear();
  for (const adapter of adapters)
    await { routes, hits, refusals, extras, scale, cpu }[part](adapter);
  console.log(
    `\n| ${part} | ${adapters.join(' | ')} |\n|---|${adapters.map(() => '---|').join('')}`,
  );
  for (const [row, cells] of table)
    console.log(`| ${row} | ${adapters.map((adapter) => cells[adapter]).join(' | ')} |`);
}
