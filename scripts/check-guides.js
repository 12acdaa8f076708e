// Follows the README and the two guides as a reader would, in projects that `nest new` makes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer } from 'node:net';
import { writeFilesOf } from './examples.js';
import { run } from './run.js';

const work = mkdtempSync(join(tmpdir(), 'gatehouse-guides-'));
const PNPM = ['npx', '--yes', 'pnpm@10'];

function nestNew(version, ...flags) {
  const name = `nest-${version}`;
  const usual = ['--skip-install', '--skip-git', '--package-manager', 'npm'];
  run(work, 'npx', '--yes', `@nestjs/cli@${version}`, 'new', name, ...usual, ...flags);
  return join(work, name);
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  server.close();
  return port;
}

async function followReadme(folder) {
  writeFilesOf('README.md', folder);
  run(folder, 'npm', 'run', 'build');
  const port = await freePort();
  const env = { ...process.env, PORT: port };
  const app = spawn(process.execPath, ['dist/main.js'], { cwd: folder, env, stdio: 'ignore' });
  try {
    const url = `http://127.0.0.1:${port}`;
    const isUp = () => fetch(url).then(Boolean, () => sleep(100, false));
    for (let tries = 0; tries < 300 && !(await isUp()); tries++);
    const token = await (await fetch(`${url}/login`, { method: 'POST' })).text();
    const headers = { authorization: `Bearer ${token}` };
    const statuses = JSON.stringify({
      guest: (await fetch(`${url}/missions`)).status,
      crew: (await fetch(`${url}/missions`, { headers })).status,
      launch: (await fetch(`${url}/missions`, { method: 'POST', headers })).status,
    });
    if (statuses !== '{"guest":401,"crew":200,"launch":403}')
      throw new Error(`The README's example answers ${statuses}`);
    console.log(`README.md: ${statuses}`);
  } finally {
    app.kill();
  }
}

function followGettingStarted(folder, change) {
  writeFilesOf('docs/getting-started.md', folder, change);
  run(folder, 'npm', 'run', 'build');
  run(folder, 'npm', 'run', 'test:e2e');
  console.log(`getting-started.md passes in ${folder.slice(work.length + 1)}.`);
}

/** Each step's files are laid over those of the step before. */
function followFromPassport(folder) {
  rmSync(join(folder, 'src/missions.controller.ts'));
  const unused = { 'step-2': 'guards.ts', 'step-3': 'jwt.strategy.ts' };
  for (const step of ['before', 'step-1', 'step-2', 'step-3']) {
    cpSync(join('test/migration', step), folder, { recursive: true });
    if (step in unused) rmSync(join(folder, 'src', unused[step]));
    run(folder, 'npm', 'run', 'build');
    run(folder, 'npm', 'run', 'test:e2e');
    console.log(`from-passport.md: the app's tests pass (${step}).`);
  }
}

try {
  process.env.JWT_SECRET = 'a-secret-for-the-guides-of-32-bytes';
  const packed = run('.', 'npm', 'pack', '--silent', '--pack-destination', work);
  const tarball = join(work, packed.trim());

  const nest12 = nestNew(12, '--no-observe', '--skip-skills');
  run(nest12, 'npm', 'install', '--no-audit', '--no-fund', tarball, '@nestjs/jwt');
  await followReadme(nest12);
  followGettingStarted(nest12);

  // Nest 11 brings Jest, whose settings stay as they were generated.
  const nest11 = nestNew(11);
  const passport = ['@nestjs/passport@11', 'passport', 'passport-jwt', 'passport-local'];
  const types = ['@types/passport-jwt', '@types/passport-local'];
  run(nest11, ...PNPM, 'add', tarball, '@nestjs/jwt@11', ...passport, ...types);
  followGettingStarted(nest11, (code) => code.replaceAll(".js';", "';"));
  followFromPassport(nest11);
} finally {
  rmSync(work, { recursive: true, force: true });
}
