import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

function find(...names) {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

export const chromiumPath =
  process.env.CHROMIUM_PATH ?? find('chromium', 'chromium-browser', 'google-chrome');
export const redisPath = find('redis-server');
