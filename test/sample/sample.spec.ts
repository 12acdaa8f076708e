import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { accessMatrix } from 'nest-gatehouse/testing';
import { io } from 'socket.io-client';
import { describe, expect, it, onTestFinished } from 'vitest';
import { COMMANDER, DEMO_PASSWORD, PILOT } from '../../sample-app/src/auth/crew.js';
import { adapters } from '../support/app.js';
import { clientOf, cookieJar, freePort } from '../support/http.js';
import { redisPath } from '../support/programs.js';
import { startRedis } from '../support/redis.js';
import { startSample } from '../support/sample.js';

const asBearer = (token) => ({ authorization: `Bearer ${token}` });

async function logIn(app, username) {
  const jar = cookieJar();
  jar.keep(await app.post('/login', {}, { username, password: DEMO_PASSWORD }));
  return jar.headers;
}

describe.each(adapters)('the sample app on %s', (adapter) => {
  it('answers real requests as its access matrix says', async () => {
    const app = await startSample(adapter);
    const personas = {
      guest: [null, () => ({})],
      partner: [
        { id: 'observatory', scheme: 'partner' },
        () => ({ 'x-api-key': app.settings.partnerKey }),
      ],
      'station token': [
        { ...PILOT, scheme: 'station' },
        async () => ({ 'x-station-token': await app.tokenOf(PILOT) }),
      ],
      'pilot token': [
        { ...PILOT, scheme: 'bearer', tenantRoles: ['observer'] },
        async () => asBearer(await app.tokenOf(PILOT)),
      ],
      'commander session': [
        { ...COMMANDER, scheme: 'session', tenantRoles: ['operator'] },
        () => logIn(app, 'commander'),
      ],
    };
    const matrix = await accessMatrix(
      app.app,
      Object.fromEntries(Object.entries(personas).map(([name, [persona]]) => [name, persona])),
    );
    await expect(`${JSON.stringify(matrix, null, 2)}\n`).toMatchFileSnapshot(
      '../fixtures/sample-access.json',
    );

    // The page of /denied is itself a 403, for all who may see it. The login answers 401 to a wrong password.
    const rows = Object.entries(matrix).filter(
      ([row]) => /^(GET|POST|ALL) /.test(row) && !/\/denied|POST \/login/.test(row),
    );
    expect(rows.length).toBeGreaterThan(12);
    for (const [row, outcomes] of rows) {
      const [method, path] = row.replace('ALL', 'GET').split(' ');
      for (const [name, [, credentials]] of Object.entries(personas)) {
        const real = async (id) => {
          const { status } = await app.send(
            method,
            path.replace(':id', id).replace(':team', 'red').replace(':noteId', '1'),
            await credentials(),
            method === 'POST' ? { name: 'Test', text: 'Test', missionId: id } : undefined,
          );
          return status < 400 ? 'allowed' : status;
        };
        // Mission 1 is public. Mission 3 is not, and only the commander may see it.
        const [first, third] = [await real('1'), await real('3')];
        const refusal = personas[name][0] && name !== 'station token' ? 403 : 401;
        const isOwner = name === 'commander session';
        const expected = String(outcomes[name]).startsWith('depends on the request')
          ? ['allowed', isOwner ? 'allowed' : refusal]
          : [outcomes[name], outcomes[name]];
        expect([first, third], `${row} as ${name}`).toEqual(expected);
      }
    }
  });

  it("shows a team's watchlist to its members, each with the missions that they may read", async () => {
    const app = await startSample(adapter);
    const [commander, pilot] = [
      asBearer(await app.tokenOf(COMMANDER)),
      asBearer(await app.tokenOf(PILOT)),
    ];
    for (const missionId of ['1', '3'])
      await app.post('/api/teams/red/watchlist', commander, { missionId });
    const seen = async (team, caller) => {
      const { status, body } = await app.get(`/api/teams/${team}/watchlist`, caller);
      return status === 200 ? body.map(({ id }) => id) : status;
    };
    expect({
      commander: await seen('red', commander),
      pilot: await seen('red', pilot),
      otherTeam: await seen('blue', pilot),
      outsider: await seen('blue', commander),
    }).toEqual({ commander: ['1', '3'], pilot: ['1'], otherTeam: [], outsider: 403 });
  });

  it('evicts on a launch, and tells the crew', async () => {
    const app = await startSample(adapter);
    const token = await app.tokenOf(PILOT);
    const socket = io(`${app.url}/launches`, {
      auth: { token },
      transports: ['websocket'],
      forceNew: true,
    });
    onTestFinished(() => void socket.close());
    await new Promise((resolve) => socket.on('connect', resolve));
    const heard = new Promise((resolve) => socket.on('launched', resolve));
    const list = async () =>
      (await app.get('/api/missions', asBearer(token))).body.map(
        ({ id, status }) => `${id} ${status}`,
      );

    expect(await list()).toEqual(['1 launched', '2 planned']);
    await app.post('/api/missions/2/launch', asBearer(await app.tokenOf(COMMANDER)));
    expect(await list()).toEqual(['1 launched', '2 launched']);
    expect(await heard).toEqual({ id: '2', name: 'Mars sample return' });
  });
});

it.skipIf(!redisPath)('the sample shares sessions and its cache through REDIS_URL', async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const env = { REDIS_URL: `redis://127.0.0.1:${redis.port}`, SESSION_SECRET: 's'.repeat(32) };
  const [a, b] = [await startSample('express', env), await startSample('node', env)];
  const headers = { ...(await logIn(a, 'pilot')), host: 'missions.test' };

  await a.get('/api/me', headers);
  expect(await b.get('/api/me', headers)).toMatchObject({
    body: { id: 'pilot' },
    headers: { age: expect.any(String) },
  });
});

it('the built sample runs as its output says, and on SIGTERM finishes a slow request and exits', async () => {
  const port = await freePort();
  const child = spawn(process.execPath, ['sample-app/dist/main.js'], {
    env: { PORT: String(port) },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const exited = once(child, 'exit');
  let output = '';
  child.stdout.on('data', (chunk) => (output += chunk));
  await expect.poll(() => output, { timeout: 20_000 }).toContain('Swagger UI');
  const headers = asBearer(/Bearer ([\w.-]+)/.exec(output)[1]);
  const { get, status } = clientOf(`http://127.0.0.1:${port}`);

  expect(await get('/api/missions')).toMatchObject({
    status: 503,
    body: { resources: [{ name: 'catalog', state: 'running', progress: expect.any(Number) }] },
  });
  await expect.poll(() => status('/api/missions'), { interval: 100 }).toBe(401);
  expect(await status('/api/missions', headers)).toBe(200);

  const body = '{"name":"Slow upload"}';
  const slow = connect(port, '127.0.0.1').setEncoding('utf8');
  slow.write(
    `POST /api/missions HTTP/1.1\r\nhost: a\r\nauthorization: ${headers.authorization}\r\nexpect: 100-continue\r\ncontent-type: application/json\r\ncontent-length: ${body.length}\r\n\r\n`,
  );
  await once(slow, 'data');
  child.kill('SIGTERM');
  await expect.poll(() => status('/readyz').catch((error) => error.code)).toBe('ECONNREFUSED');
  slow.write(body);
  expect((await slow.toArray()).join('')).toMatch(/^HTTP\/1.1 201[^]*Slow upload/);
  expect(await exited).toEqual([null, 'SIGTERM']);
});
