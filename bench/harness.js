import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const here = (name) => fileURLToPath(new URL(name, import.meta.url));

export async function startChild(script, options, execArgv = []) {
  const child = fork(here(script), [JSON.stringify(options)], {
    execArgv,
    env: { ...process.env, NODE_ENV: 'production' },
  });
  const exited = once(child, 'exit');
  const failed = exited.then(([code]) => Promise.reject(new Error(`${script} ended with ${code}`)));
  const [ready] = await Promise.race([once(child, 'message'), failed]);
  return { ...ready, child, exited, stop: () => (child.disconnect(), exited) };
}

/**
 * Requests a second. One request ahead of the run shows that the answer has `status`. Any error ends the
 * run, and so does a refusal where none is expected, or the other way round.
 */
export async function throughput(url, headerFile, seconds, { status = 200, bodyFile } = {}) {
  const [name, value] = readFileSync(headerFile, 'latin1').split('\n', 1)[0].split(': ');
  const post = bodyFile && { method: 'POST', body: readFileSync(bodyFile) };
  const headers = {
    'accept-encoding': 'identity',
    [name]: value,
    ...(post && { 'content-type': 'application/json' }),
  };
  const sample = await fetch(url, { ...post, headers, redirect: 'error' });
  const { byteLength: decoded } = await sample.arrayBuffer();
  const isCompressed = name === 'accept-encoding';
  if (isCompressed && !sample.headers.has('content-encoding'))
    throw new Error(`${url} was not compressed`);
  const byteLength = isCompressed ? 500 : decoded;
  if (sample.status !== status) throw new Error(`${url} answered ${sample.status}`);

  const args = [
    '-t1',
    '-c32',
    `-d${seconds}s`,
    '--timeout',
    '10s',
    '-s',
    here('requests.lua'),
    url,
    '--',
    headerFile,
    ...(bodyFile ? [bodyFile] : []),
  ];
  const { stdout } = await promisify(execFile)('wrk', args).catch((error) => {
    throw error.code === 'ENOENT' ? new Error('The benchmark needs wrk on PATH.') : error;
  });
  const { requests, microseconds, bytes, refusals, errors } = JSON.parse(
    stdout.trim().split('\n').at(-1),
  );
  if (errors > 0 || refusals !== (status === 200 ? 0 : requests) || bytes / requests < byteLength)
    throw new Error(
      `${url}: ${errors} errors, ${refusals} refusals, ${bytes} bytes in ${requests} responses`,
    );
  return (requests * 1e6) / microseconds;
}

/** Signs in with each `authorization` line, and gives a `cookie` line for each session. */
export function cookieLinesFor(url, lines) {
  const signIn = async (line) => {
    const { headers } = await fetch(`${url}/sign-in`, { headers: [line.split(': ')] });
    return `cookie: ${headers.get('set-cookie').split(';')[0]}`;
  };
  return Promise.all(lines.map(signIn));
}

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/** The median of the rounds' values, with the lowest and the highest. */
export function spread(values, digits = 2) {
  return `${median(values).toFixed(digits)} (${Math.min(...values).toFixed(digits)}–${Math.max(...values).toFixed(digits)})`;
}

export const ratios = (a, b) => a.map((value, round) => value / b[round]);

/** Measures each contender once a round. Each round starts with another, so drift favours none. */
export async function takeTurns(contenders, rounds) {
  const entries = Object.entries(contenders);
  const results = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const [name, measure] = entries[(round + turn) % entries.length];
      results[name].push(await measure());
    }
  }
  return results;
}
