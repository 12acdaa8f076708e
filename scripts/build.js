import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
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

const entries = scriptsIn('dist/src');

async function bundle(copiedPackages, output) {
  const isOurs = (id) => id.startsWith('.') || isAbsolute(id) || entries.includes(id);
  const build = await rolldown({
    input: entries,
    platform: 'node',
    external: (id) => !isOurs(id) && !copiedPackages.includes(id.split('/')[0]),
    treeshake: false,
  });
  // Class names show in logs and in the inspector.
  await build.write({ ...output, keepNames: true });
  await build.close();
}

// Jest cannot require() an ES module, so it gets a CommonJS build with the dependencies that are ESM alone.
const ESM_ONLY = ['jose', 'openid-client', 'oauth4webapi'];
await bundle(ESM_ONLY, {
  dir: 'dist/commonjs',
  format: 'cjs',
  entryFileNames: '[name].cjs',
  chunkFileNames: 'chunks/[name].cjs',
  dynamicImportInCjs: false,
});
writeFileSync(
  'dist/commonjs/LICENSES.md',
  ESM_ONLY.map(
    (name) => `# ${name}\n\n${readFileSync(`node_modules/${name}/LICENSE.md`, 'utf8')}`,
  ).join('\n'),
);

// Node takes about half a millisecond to load a module, so the modules are joined into a few.
// V8 keeps their text in memory, at two bytes for each character unless all of them fit into one.
await bundle([], {
  dir: 'dist/src',
  chunkFileNames: 'chunks/[name].js',
  comments: false,
  minify: { compress: false, mangle: false, codegen: { removeWhitespace: false, asciiOnly: true } },
});
for (const file of scriptsIn('dist/libs')) rmSync(file);
