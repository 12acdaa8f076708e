import { posix } from 'node:path';
import { unescape } from 'node:querystring';

/**
 * Whether a router or a file server could take `url` for something under `prefix`. There is no
 * handler to ask here, so this errs on the side of yes: it tries the spellings that any of them
 * accept, and `/docs` covers `/docs-json` and `/docs.yaml` as well.
 */
export function mayReach(url: string, prefix: string): boolean {
  const start = prefix.toLowerCase().replace(/\/+$/, '');
  const path = url.replace(/^[a-z][a-z\d+.-]*:[/\\]{2}[^/\\?#]*/i, '').split('?', 1)[0]!;
  const plain = `/${unescape(path)}`.toLowerCase().replace(/[/\\]+/g, '/');
  return [plain, posix.normalize(plain)].some(
    (spelling) =>
      spelling.startsWith(start) &&
      (start === '' || !/[a-z\d]/.test(spelling.charAt(start.length))),
  );
}
