import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** Writes each example that begins with the name of a file. */
export function writeFilesOf(page, folder, change = (code) => code) {
  const examples = readFileSync(page, 'utf8').matchAll(/^```ts\n\/\/ (\S+\.ts)\n([^]*?)^```$/gm);
  for (const [, file, code] of examples) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), change(code));
  }
}
