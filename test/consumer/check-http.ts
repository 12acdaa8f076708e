import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import type { INestApplication } from '@nestjs/common';
import { Readiness } from 'nest-gatehouse';
import { SECRET } from './things.js';

function adminToken(): string {
  const claims = { sub: 'admin', roles: ['admin'], iss: 'test', aud: 'test', exp: 4e9 };
  const text = [{ alg: 'HS256' }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `${text}.${createHmac('sha256', SECRET).update(text).digest('base64url')}`;
}

export async function checkHttp(app: INestApplication): Promise<void> {
  await app.listen(0, '127.0.0.1');
  await app.get(Readiness).whenReady();
  const url = await app.getUrl();
  const get = (path: string, headers = {}) => fetch(url + path, { headers });

  assert.equal((await get('/readyz')).status, 200);
  assert.equal((await get('/things')).status, 401);
  assert.equal((await get('/things', { 'x-api-key': 'm' })).status, 403);
  for (const expected of [/stored/, /hit/]) {
    const response = await get('/things', { authorization: `Bearer ${adminToken()}` });
    assert.equal(await response.text(), JSON.stringify({ caller: 'admin', runs: 1 }));
    assert.match(response.headers.get('cache-status') ?? '', expected);
    assert.match(response.headers.get('server-timing') ?? '', /total/);
    assert.equal(response.headers.get('x-runs'), '1');
  }
}
