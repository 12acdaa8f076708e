import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { decodeJwt } from 'jose';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { writeFilesOf } from '../../scripts/examples.js';
import { adapters } from '../support/app.js';
import { clientOf, freePort } from '../support/http.js';
import { runtimePaths } from '../support/programs.js';
import { JWT } from '../support/tokens.js';

/** Neither runtime may install a package, look for an update or send a report. */
const OFFLINE = {
  bun: { args: ['--no-install', '--no-env-file'], env: { DO_NOT_TRACK: '1' } },
  deno: {
    args: [
      'run',
      '--cached-only',
      '--no-remote',
      '--node-modules-dir=manual',
      '--no-lock',
      '--no-prompt',
      '--allow-net=127.0.0.1',
      '--allow-read',
      '--allow-env',
      '--allow-sys',
    ],
    env: { DENO_NO_UPDATE_CHECK: '1' },
  },
};

const mainFor = (adapter) => `
  import { NestFactory } from '@nestjs/core';
  import { ${adapter[0].toUpperCase()}${adapter.slice(1)}Adapter as Adapter } from '@nestjs/platform-${adapter}';
  import { AppModule } from './app.module.ts';

  const app = await NestFactory.create(AppModule, new Adapter());
  await app.listen(Number(process.env.PORT), '127.0.0.1');
  console.log('Listening');
`;

let folder;

// A project with the built package installed. It finds the other packages in the checkout above it.
beforeAll(() => {
  mkdirSync('.scratch', { recursive: true });
  folder = resolve(mkdtempSync('.scratch/runtimes-'));
  for (const name of ['package.json', 'dist'])
    cpSync(name, join(folder, 'node_modules/nest-gatehouse', name), { recursive: true });
  const compilerOptions = { experimentalDecorators: true, emitDecoratorMetadata: true };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ type: 'module' }));
  writeFilesOf('README.md', folder);
  for (const adapter of adapters)
    writeFileSync(join(folder, `src/${adapter}.ts`), mainFor(adapter));
});

afterAll(() => rmSync(folder, { recursive: true, force: true }));

/** The runtime compiles the TypeScript itself. It inherits no environment, and keeps its caches in the project. */
async function startOn(runtime, adapter) {
  const port = await freePort();
  const { args, env } = OFFLINE[runtime];
  const child = spawn(runtimePaths[runtime], [...args, `src/${adapter}.ts`], {
    cwd: folder,
    env: { ...env, HOME: folder, NO_COLOR: '1', PORT: String(port), JWT_SECRET: JWT.secret },
  });
  const closed = once(child, 'close');
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await closed;
  });
  let output = '';
  const listening = new Promise((done) => {
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (chunk) => {
        output += chunk;
        if (/^Listening$/m.test(output)) done(true);
      });
  });
  if (!(await Promise.race([listening, closed.then(() => false)])))
    throw new Error(`${runtime} exited before the app listened:\n${output}`);
  return clientOf(`http://127.0.0.1:${port}`);
}

/** Changes a token's claims and keeps its signature. */
function forge(token, claims) {
  const payload = Buffer.from(JSON.stringify({ ...decodeJwt(token), ...claims }));
  return token.split('.').with(1, payload.toString('base64url')).join('.');
}

for (const [runtime, path] of Object.entries(runtimePaths))
  describe.skipIf(!path)(`the README's app on ${runtime}`, () => {
    it.each(adapters)('answers as the README says, on %s', async (adapter) => {
      const { get, post, status } = await startOn(runtime, adapter);
      const { text: token } = await post('/login');
      const crew = { authorization: `Bearer ${token}` };
      const body = [{ name: 'Lunar relay', for: 'ada' }];

      expect(await status('/missions')).toBe(401);
      expect(await get('/missions', crew)).toMatchObject({
        status: 200,
        body,
        headers: { 'cache-status': expect.stringContaining('fwd=') },
      });
      expect(await post('/missions', crew)).toMatchObject({ status: 403 });
      expect(await get('/missions', crew)).toMatchObject({
        status: 200,
        body,
        headers: { 'cache-status': expect.stringMatching(/; hit\b/) },
      });

      // By now the real token has been verified, and its caller has a cache entry.
      const forged = { authorization: `Bearer ${forge(token, { roles: ['commander'] })}` };
      expect(await status('/missions', forged)).toBe(401);
      expect(await post('/missions', forged)).toMatchObject({ status: 401 });
    });
  });
