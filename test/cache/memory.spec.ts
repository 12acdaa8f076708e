import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';

// The soak asserts as it goes, in a server whose memory holds nothing of the test runner's.
const soak = async (...args) =>
  (await promisify(execFile)(process.execPath, ['bench/soak.js', ...args])).stdout;

it('stays within the memory bound after 200,000 distinct URLs', { timeout: 600_000 }, async () => {
  expect(await soak('--urls', '200000', '--requests', '0')).toContain('200000 distinct URLs');
});

it(
  'answers mixed traffic rightly on each adapter, and leaves no timer or socket after close()',
  { timeout: 120_000 },
  async () => {
    expect(
      (await soak('--urls', '0', '--requests', '6000')).match(/2000 mixed requests/g),
    ).toHaveLength(3);
  },
);
