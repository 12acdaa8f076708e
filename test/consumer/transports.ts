import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import {
  credentials,
  loadPackageDefinition,
  status,
  type ServiceClientConstructor,
  type ServiceError,
} from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { ApolloDriver } from '@nestjs/apollo';
import { Controller, Global, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import {
  ClientProxyFactory,
  GrpcStreamCall,
  MessagePattern,
  Transport,
} from '@nestjs/microservices';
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

@Resolver()
class Callers {
  @Query(() => String)
  who(@Caller() caller: Principal): string {
    return caller.id;
  }
}

// This driver would write the first request onto the context, and keep it there.
const graphql = GraphQLModule.forRoot({
  driver: ApolloDriver,
  autoSchemaFile: true,
  context: { region: 'eu' },
});

@Module({ imports: [ThingsModule, graphql], providers: [Feed, Callers], controllers: [Commands] })
class Hybrid {}

function launch(url: string, auth: object): Promise<unknown> {
  const socket = io(url, { auth, transports: ['websocket'], forceNew: true }).emit('launch');
  return new Promise((resolve) => {
    socket.on('connect_error', (error) => resolve(error.message));
    socket.on('exception', (error: Error) => resolve(error.message));
    socket.on('launched', resolve);
  }).finally(() => socket.close());
}

async function ask(url: string, headers: Record<string, string>): Promise<string | undefined> {
  const response = await fetch(`${url}/graphql`, {
    method: 'POST',
    headers: { ...headers, 'content-type': 'application/json' },
    body: JSON.stringify({ query: '{ who }' }),
  });
  return ((await response.json()) as { data: { who: string } | null }).data?.who;
}

async function freePort(): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}

/** This Nest leaves the error of a stream call unhandled, which would end the process. */
async function checkStreamCallGuest(): Promise<void> {
  @Controller()
  class Uploads {
    @GrpcStreamCall('Missions')
    upload(_call: unknown, done: (error: null, reply: object) => void): void {
      done(null, { text: 'stored' });
    }
  }

  @Module({ imports: [ThingsModule], controllers: [Uploads] })
  class Streams {}
  const options = {
    package: 'test',
    protoPath: 'missions.proto',
    url: `127.0.0.1:${await freePort()}`,
  };
  const app = await NestFactory.createMicroservice(Streams, {
    transport: Transport.GRPC,
    options,
    logger: ['error'],
  });
  await app.listen();

  const { Missions } = loadPackageDefinition(loadSync(options.protoPath)).test as {
    Missions: ServiceClientConstructor;
  };
  const client = new Missions(options.url, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  const error = await new Promise<ServiceError | null>((resolve) => client.upload(resolve).end());
  assert.equal(error?.code, status.UNAUTHENTICATED);
  client.close();
  await app.close();
}

/** This Nest lets clients into a gateway's own port while the app is still starting. */
async function checkEarlyGuest(): Promise<void> {
  const port = await freePort();

  @WebSocketGateway(port)
  class OwnPort {}

  let answer: Promise<unknown> | undefined;
  @Global()
  @Module({})
  class SlowStart {
    async onModuleInit(): Promise<void> {
      const socket = io(`http://127.0.0.1:${port}`, { transports: ['websocket'], forceNew: true });
      answer = new Promise((resolve) => {
        socket.on('connect', () => resolve('connected'));
        socket.on('connect_error', (error) => resolve(error.message));
      }).finally(() => socket.close());
      await Promise.race([answer, new Promise((resolve) => setTimeout(resolve, 500))]);
    }
  }

  @Module({ imports: [SlowStart, ThingsModule], providers: [OwnPort] })
  class Early {}
  const app = await NestFactory.create(Early, new FastifyAdapter(), { logger: ['error'] });
  await app.init();
  assert.equal(await answer, 'Unauthorized');
  await app.close();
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

  assert.deepEqual(
    [
      await ask(url, { 'x-api-key': 'a' }),
      await ask(url, { 'x-api-key': 'm' }),
      await ask(url, {}),
    ],
    ['admin', 'member', undefined],
  );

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
  await checkEarlyGuest();
  await checkStreamCallGuest();
  console.log('Fastify, gateways, GraphQL, gRPC and a hybrid microservice are guarded.');
}

void main();
