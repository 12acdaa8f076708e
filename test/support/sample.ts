import { cp, mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { Readiness } from 'nest-gatehouse';
import { onTestFinished } from 'vitest';
import * as appModule from '../../sample-app/src/app.module.js';
import { issueToken } from '../../sample-app/src/auth/crew.js';
import * as settingsModule from '../../sample-app/src/settings.js';
import { start } from './app.js';
import { freePort } from './http.js';

/** Setting a database up takes seconds, so each app gets a copy of an empty one. */
let empty;

/** The modules of a copy of the sample, in which each `[file, text, replacement]` has been applied. */
export async function mutatedSample(...changes) {
  await mkdir('.scratch', { recursive: true });
  const folder = resolve(await mkdtemp('.scratch/mutant-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  await cp('sample-app/src', folder, { recursive: true });
  const config = { extends: resolve('tsconfig.json'), include: ['.'], exclude: [] };
  await writeFile(join(folder, 'tsconfig.json'), JSON.stringify(config));
  for (const [file, text, replacement] of changes) {
    const source = await readFile(join(folder, file), 'utf8');
    if (!source.includes(text)) throw new Error(`${file} no longer has ${text}`);
    await writeFile(join(folder, file), source.replace(text, replacement));
  }
  const load = (file) => import(join(folder, file));
  return { ...(await load('app.module.ts')), ...(await load('settings.ts')) };
}

export async function startSample(
  adapter,
  env = {},
  modules = { ...appModule, ...settingsModule },
) {
  const { AppModule, configureApp, Settings } = modules;
  const settings = new Settings({ PORT: String(await freePort()), CATALOG_LOAD_MS: '0', ...env });
  settings.openDatabase = async () => {
    empty ??= PGlite.create().then((db) => db.dumpDataDir('none').finally(() => db.close()));
    return PGlite.create({ loadDataDir: await empty });
  };
  const app = await start(
    adapter,
    { imports: [AppModule.with(settings)] },
    { configure: configureApp, port: settings.port },
  );
  if (settings.catalogLoadMs === 0) await app.app.get(Readiness).whenReady();
  return { ...app, settings, tokenOf: (identity) => issueToken(identity, settings.tokenSecret) };
}
