import assert from 'node:assert/strict';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { Authorize, Caller, type Principal } from 'nest-gatehouse';
import { firstValueFrom } from 'rxjs';
import { io } from 'socket.io-client';
import { checkHttp } from './check-http.js';
import { ThingsModule } from './things.js';

// Nest 11 gives neither of these a global guard.
@WebSocketGateway()
class Feed {
  @SubscribeMessage('launch')
  @Authorize({ roles: 'admin' })
  launch(@Caller() caller: Principal) {
    return { event: 'launched', data: caller.id };
  }
}

@Controller()
class Commands {
  @MessagePattern('who')
  who(@Caller() caller: Principal): string {
    return caller.id;
  }
}

@Module({ imports: [ThingsModule], providers: [Feed], controllers: [Commands] })
class Hybrid {}

function launch(url: string, auth: object): Promise<unknown> {
  const socket = io(url, { auth, transports: ['websocket'], forceNew: true }).emit('launch');
  return new Promise((resolve) => {
    socket.on('connect_error', (error) => resolve(error.message));
    socket.on('exception', (error: Error) => resolve(error.message));
    socket.on('launched', resolve);
  }).finally(() => socket.close());
}

async function main(): Promise<void> {
  const app = await NestFactory.create(Hybrid, new FastifyAdapter(), { logger: ['error'] });
  const service = app.connectMicroservice({
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port: 0 },
  });
  await app.startAllMicroservices();
  await checkHttp(app);

  const url = await app.getUrl();
  const answers = [
    await launch(url, {}),
    await launch(url, { 'x-api-key': 'm' }),
    await launch(url, { 'x-api-key': 'a' }),
  ];
  assert.deepEqual(answers, ['Unauthorized', 'Forbidden', 'admin']);

  const { port } = service.unwrap<{ address(): { port: number } }>().address();
  const client = ClientProxyFactory.create({
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port },
  });
  await assert.rejects(firstValueFrom(client.send('who', {})), { statusCode: 401 });
  assert.equal(
    await firstValueFrom(client.send('who', { headers: { 'x-api-key': 'm' } })),
    'member',
  );

  await client.close();
  await app.close();
  console.log('Fastify, a gateway and a hybrid microservice are guarded.');
}

void main();
