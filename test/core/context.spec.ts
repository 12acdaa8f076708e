import { AsyncLocalStorage } from 'node:async_hooks';
import {
  Controller,
  Get,
  Inject,
  Injectable,
  Post,
  UploadedFile,
  UseInterceptors,
} from '@nestjs/common';
import { FileInterceptor as ExpressFile } from '@nestjs/platform-express';
import { FileInterceptor as FastifyFile } from '@nestjs/platform-fastify/multipart';
import { FileInterceptor as NodeFile } from '@nestjs/platform-node';
import {
  EndpointMiddlewareModule,
  GatehouseModule,
  RequestContext,
  TelemetryModule,
  UseMiddleware,
} from 'nest-gatehouse';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { adapters, gate, start, times } from '../support/app.js';
import { bearer, member, withBearer } from '../support/tokens.js';

const FileInterceptors = { express: ExpressFile, fastify: FastifyFile, node: NodeFile };

@Injectable()
class Deep {
  constructor(@Inject(RequestContext) readonly context) {}

  read() {
    const { id, principal, endpoint, items } = this.context;
    return { id, caller: principal?.id, endpoint: endpoint?.name, tenant: items?.get('tenant') };
  }
}

describe.each(adapters)('RequestContext on %s', (adapter) => {
  it('gives each of 20 multipart uploads its own id and caller', async () => {
    const all = gate();
    let arrived = 0;
    @Controller()
    class Uploads {
      constructor(@Inject(Deep) readonly deep) {}

      @Post()
      @UseInterceptors(FileInterceptors[adapter]('file'))
      @UseMiddleware({
        handle: (exchange, next) => (exchange.items.set('tenant', exchange.query.tenant), next()),
      })
      async upload(@UploadedFile() file) {
        if (++arrived === 20) all.open();
        await all.opened;
        return { ...this.deep.read(), size: file.size };
      }
    }
    const imports = [withBearer(), TelemetryModule.forRoot(), EndpointMiddlewareModule.forRoot()];
    const { url } = await start(adapter, { imports, controllers: [Uploads], providers: [Deep] });

    await times(20, async (n) => {
      const body = new FormData();
      body.set('file', new Blob([Buffer.alloc(200_000 + n)]), 'a.bin');
      const headers = { ...(await bearer({ sub: `user${n}` })), 'x-request-id': `id${n}` };
      const response = await fetch(`${url}/?tenant=t${n}`, { method: 'POST', body, headers });
      expect(await response.json()).toEqual({
        id: `id${n}`,
        caller: `user${n}`,
        endpoint: 'Uploads.upload',
        tenant: `t${n}`,
        size: 200_000 + n,
      });
    });
  });

  it("is there for the app's middleware, and survives one that resumes in another request's context", async () => {
    const seen = [];
    const parked = [];
    @Controller()
    class Things {
      constructor(@Inject(Deep) readonly deep) {}

      @Get() show() {
        return this.deep.read();
      }
    }
    const configure = (app) =>
      app.use((_request, _response, next) => {
        seen.push(app.get(RequestContext).id);
        if (parked.push(next) === 2) for (const resume of parked) resume();
      });
    const { get } = await start(
      adapter,
      { imports: [withBearer()], controllers: [Things], providers: [Deep] },
      { configure },
    );

    const responses = await times(2, async (n) => get('/', await bearer({ sub: `user${n}` })));
    expect(responses.map(({ body }) => body.caller)).toEqual(['user0', 'user1']);
    expect(new Set(responses.map(({ body }) => body.id))).toEqual(new Set(seen));
    expect(new Set(seen).size).toBe(2);
  });

  it('leaves AsyncLocalStorage off until something asks for it', async () => {
    const run = vi.spyOn(AsyncLocalStorage.prototype, 'run');
    onTestFinished(() => run.mockRestore());
    @Controller()
    class Things {
      @Get() show() {}
    }

    const without = await start(adapter, {
      imports: [withBearer(), TelemetryModule.forRoot()],
      controllers: [Things],
    });
    expect(await without.status('/', member)).toBe(200);
    expect(run).not.toHaveBeenCalled();

    const asked = await start(adapter, {
      imports: [GatehouseModule.forRoot({ context: true })],
      controllers: [Things],
    });
    await asked.status('/');
    expect(run).toHaveBeenCalled();
  });

  it('runs a job as a principal, and is empty outside', async () => {
    const { app } = await start(adapter, {
      imports: [GatehouseModule.forRoot()],
      providers: [Deep],
    });
    const deep = app.get(Deep);

    const inside = await deep.context.runAs({ id: 'nightly' }, () =>
      Promise.resolve().then(() => deep.read()),
    );
    expect(inside).toMatchObject({
      id: expect.any(String),
      caller: 'nightly',
      endpoint: undefined,
    });
    expect(deep.read()).toEqual({});
  });
});
