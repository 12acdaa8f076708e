import assert from 'node:assert/strict';
import { NestFactory } from '@nestjs/core';
import { redisStore } from 'nest-gatehouse/redis';
import { withGatehouse } from 'nest-gatehouse/swagger';
import { accessMatrix } from 'nest-gatehouse/testing';
import { checkHttp } from './check-http.js';
import { ThingsModule } from './things.js';

async function main(): Promise<void> {
  const app = await NestFactory.create(ThingsModule, { logger: ['error'] });
  await checkHttp(app);

  // These entry points need no optional peer either.
  assert.deepEqual((await accessMatrix(app, { guest: null }))['GET /things (Things.list)'], {
    guest: 401,
  });
  assert.match(
    JSON.stringify(await withGatehouse(app, { paths: { '/things': { get: {} } } })),
    /bearerFormat/,
  );
  assert.equal(typeof redisStore, 'function');

  // The process has to end by itself after this.
  await app.close();
  console.log('the app runs.');
}

void main();
