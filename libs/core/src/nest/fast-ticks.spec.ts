import { createHook } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, it } from 'vitest';
import { keepTicksFast } from './fast-ticks.js';

it('keeps the object of one tick through a full garbage collection', async () => {
  const ticks = [];
  const hook = createHook({
    init(_id, type, _trigger, tick) {
      if (type === 'TickObject') ticks.push(new WeakRef(tick));
    },
  }).enable();
  process.nextTick(() => {});
  keepTicksFast();
  hook.disable();

  await setImmediate();
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  expect(ticks.map((it) => it.deref() !== undefined)).toEqual([false, true]);
});
