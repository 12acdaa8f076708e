// Compares the CPU time of two servers. They take turns in short slices, so whatever else the machine does meets both alike.
import { once } from 'node:events';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { cookieLinesFor, startChild } from './harness.js';

const REQUESTS_IN_SLICE = 300;
const SLICES_TO_WARM_UP = 100;

async function runSlice({ child }, load, count = REQUESTS_IN_SLICE) {
  child.send({ load, count });
  return (await once(child, 'message'))[0];
}

async function measurePair(sides, slices) {
  const servers = await Promise.all(sides.map(({ server }) => startChild('server.js', server)));
  try {
    for (const [index, { server: _server, signsIn, earlier, ...load }] of sides.entries()) {
      if (earlier) await runSlice(servers[index], earlier, SLICES_TO_WARM_UP * REQUESTS_IN_SLICE);
      if (signsIn) load.headers = await cookieLinesFor(servers[index].url, load.headers);
      await runSlice(servers[index], load);
    }
    const used = [[], []];
    for (let slice = 0; slice < SLICES_TO_WARM_UP + slices; slice++)
      for (const index of [0, 1]) used[index].push(await runSlice(servers[index]));
    return used.map((it) => (it.at(-1) - it[SLICES_TO_WARM_UP - 1]) / (slices * REQUESTS_IN_SLICE));
  } finally {
    await Promise.all(servers.map((server) => server.stop()));
  }
}

/** For each fresh pair of processes, the microseconds that one request takes in each. */
export async function compareCpu(sides, { pairs, slices }) {
  const results = [];
  for (let pair = 0; pair < pairs; pair++) results.push(await measurePair(sides, slices));
  return results;
}

/** Each row is its title, the peer and the contender. With `against`, the peer is that checkout's build of the same app. */
export function cpuRows({ known, fresh, forged }, against) {
  const plain = ['accept: */*'];
  // Refusals cost less in a process that has never run a handler, since V8 then expects no request to live long.
  const refused = { status: 401, earlier: { path: '/admin', status: 200, headers: known } };
  const [open, token, newToken, badToken, guest, hit, cookie] = [
    { path: '/open', headers: plain },
    { headers: known },
    { headers: fresh },
    { headers: forged, ...refused },
    { headers: plain, ...refused },
    { path: '/cached', headers: plain },
    { headers: known, signsIn: true },
  ].map((load) => (stack, extra) => ({
    path: '/admin',
    status: 200,
    ...load,
    server: { stack, extra },
  }));

  const control = ['Control: bare ÷ bare', open('bare'), open('bare')];
  const rows = [
    ['Open route: floor ÷ bare', open('bare'), open('floor')],
    ['Open route: access alone ÷ bare', open('bare'), open('ours', 'alone')],
    ['Known token: floor ÷ bare', token('bare'), token('floor')],
    ['Known token: access alone ÷ bare', token('bare'), token('ours', 'alone')],
    ['Known token: floor with two headers ÷ bare', token('bare'), token('floor', 'headers')],
    ['Known token: ours ÷ bare', token('bare'), token('ours')],
    ['Known token: ours ÷ tuned', token('tuned'), token('ours')],
    ['New token: floor ÷ tuned', newToken('tuned'), newToken('floor')],
    ['New token: ours ÷ tuned', newToken('tuned'), newToken('ours')],
    ['Forged token: ours ÷ tuned', badToken('tuned'), badToken('ours')],
    ['No token: ours ÷ tuned', guest('tuned'), guest('ours')],
    ['Cookie session ÷ known token', token('ours'), cookie('ours', 'cookie')],
    ['22 KB hit: ours ÷ usual', hit('usual'), hit('ours')],
  ];
  if (!against) return [control, ...rows];

  const build = pathToFileURL(resolve(against, 'dist/src/index.js')).href;
  const own = rows.filter(
    ([title, , { server }]) => server.stack === 'ours' && title !== 'Known token: ours ÷ tuned',
  );
  return [
    control,
    ...own.map(([title, , it]) => [
      title.replace(/÷ .*/, '÷ the other build'),
      { ...it, server: { ...it.server, build } },
      it,
    ]),
  ];
}
