import { execFileSync } from 'node:child_process';
import { readdirSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { isAbsolute, join } from 'node:path';
import { rolldown } from 'rolldown';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const scriptsIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith('.js'))
    .map((file) => join(folder, file));

// A file left over from an earlier build would be packed too.
rmSync('dist', { recursive: true, force: true });
execFileSync(process.execPath, [tsc, '-p', 'tsconfig.build.json'], { stdio: 'inherit' });

// Node takes about half a millisecond to load a module, so the modules are joined into a few.
const entries = scriptsIn('dist/src');
const bundle = await rolldown({
  input: entries,
  platform: 'node',
  external: (id) => !id.startsWith('.') && !isAbsolute(id) && !entries.includes(id),
  treeshake: false,
});
// Class names show in logs and in the inspector.
await bundle.write({ dir: 'dist/src', chunkFileNames: 'chunks/[name].js', keepNames: true });
await bundle.close();
for (const file of scriptsIn('dist/libs')) rmSync(file);
