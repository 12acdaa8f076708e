// One server of the benchmark, in a process of its own. It ends when its parent does.
import { executionAsyncResource } from 'node:async_hooks';
import { Controller, Get, Post } from '@nestjs/common';
import { feederOf } from './in-memory.js';
import { controllerOf, prepareApp } from './nest.js';
import { STACKS } from './stacks.js';

const options = JSON.parse(process.argv[2]);
// The package keeps `process.nextTick` fast, and so do its peers here. Otherwise chance would decide whose is slow.
if (options.stack !== 'ours')
  process.nextTick(() => (globalThis.keptTick = executionAsyncResource()));
const stack = await STACKS[options.stack](options);

/** About 22 KB as JSON. */
const LIST = Array.from({ length: 200 }, (_, id) => ({
  id,
  name: `Mission number ${id}`,
  status: 'planned',
  crew: ['ada', 'lin', 'sam'],
  budget: 1000.5 + id,
  active: true,
}));
const small = () => ({ ok: true });

const main = controllerOf('Main', [Controller()], {
  open: { marks: [Get('open'), ...stack.open], handle: small },
  admin: { marks: [Get('admin'), ...stack.admin], handle: small },
  save: { marks: [Post('admin'), ...stack.admin], handle: small },
  ...(stack.limited && {
    limited: { marks: [Get('limited'), ...stack.admin, ...stack.limited], handle: small },
  }),
  cached: {
    marks: [Get('cached'), ...stack.cached],
    handle: () => LIST,
  },
  ...(stack.signIn && { signIn: { marks: [Get('sign-in'), ...stack.signIn], handle: small } }),
});

/** Ten routes a controller: two open, seven with a role, and one cached. */
const filler = Array.from({ length: (options.endpoints ?? 0) / 10 }, (_, number) => {
  const marksOf = (index) => (index < 2 ? stack.open : index < 9 ? stack.admin : stack.cached);
  const routes = Array.from({ length: 10 }, (_unused, index) => [
    `r${index}`,
    { marks: [Get(`r${index}/:id`), ...marksOf(index)], handle: small },
  ]);
  return controllerOf(`Filler${number}`, [Controller(`c${number}`)], Object.fromEntries(routes));
});

const listen = await prepareApp(options.adapter, {
  ...stack.metadata,
  controllers: [main, ...filler],
});
const startedAt = performance.now();
const app = await listen(stack.configure);
const now = performance.now();

process.on('disconnect', () => process.exit());
let feed;
/** It answers with all the CPU time so far, in microseconds, which includes the threads of V8 and of crypto. */
async function runSlice({ load, count }) {
  if (load) feed = feederOf(app.getHttpServer(), load);
  await feed(count);
  const { user, system } = process.cpuUsage();
  process.send(user + system);
}
process.on('message', (slice) => void runSlice(slice));
globalThis.gc?.();
const { heapUsed } = process.memoryUsage();
process.send({
  url: await app.getUrl(),
  bootMs: now - startedAt,
  processMs: now,
  heapMb: heapUsed / 2 ** 20,
});
