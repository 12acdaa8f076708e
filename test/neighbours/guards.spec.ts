import {
  Controller,
  Get,
  HttpException,
  Inject,
  Injectable,
  Scope,
  UseFilters,
  UseGuards,
  Post,
  Body,
} from '@nestjs/common';
import { APP_GUARD, BaseExceptionFilter, REQUEST } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import {
  AccessModule,
  apiKey,
  Authorize,
  GatehouseGuard,
  Handles,
  policy,
  RequireResource,
  Resource,
  veto,
  LimitsModule,
  OnlyInEnvironment,
  EndpointMiddlewareModule,
} from 'nest-gatehouse';
import { of } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { adapters, bootError, start } from '../support/app.js';
import { clientOf } from '../support/http.js';
import { admin, member, withBearer } from '../support/tokens.js';

describe.each(adapters)("a guard of the app's on %s", (adapter) => {
  it.each([
    ['a child', (call, getHandler) => Object.create(call, { getHandler: { value: getHandler } })],
    [
      'a proxy',
      (call, getHandler) =>
        new Proxy(call, { get: (it, key) => (key === 'getHandler' ? getHandler : it[key]) }),
    ],
  ])('gets the answer for another handler with %s of an admitted context', async (_, derive) => {
    @Injectable()
    class AsForAdmins {
      constructor(@Inject(GatehouseGuard) readonly guard) {}
      canActivate(call) {
        return this.guard.canActivate(
          derive(call, () => Reflect.get(Pages.prototype, 'forAdmins')),
        );
      }
    }
    @Controller()
    class Pages {
      @Get('admin') @Authorize({ roles: 'admin' }) forAdmins() {}
      @Get() @UseGuards(AsForAdmins) alike() {}
    }
    const { status } = await start(adapter, { imports: [withBearer()], controllers: [Pages] });
    expect([await status('/', member), await status('/', admin)]).toEqual([403, 200]);
  });

  it('is refused again if it asks again', async () => {
    @Injectable()
    class Retrying {
      constructor(@Inject(GatehouseGuard) readonly guard) {}
      async canActivate(call) {
        const ask = async () => this.guard.canActivate(call);
        return (await ask().catch(() => false)) || ask();
      }
    }
    // Without a filter, the refusal would be sent at once and never thrown.
    @Controller()
    class Pages {
      @Get() @UseGuards(Retrying, GatehouseGuard) @UseFilters(BaseExceptionFilter) page() {}
    }
    const imports = [withBearer({ global: false })];
    const { status } = await start(adapter, { imports, controllers: [Pages] });
    expect([await status('/'), await status('/', member)]).toEqual([401, 200]);

    // Such a route is refused by the limit on unknown paths, ahead of its own steps.
    @Controller()
    class Hidden {
      @Get() @OnlyInEnvironment('staging') @UseGuards(Retrying, GatehouseGuard) page() {}
    }
    const limits = { global: false, defaultRate: { limit: 1, per: '1h' }, unknownPaths: true };
    const other = await start(adapter, {
      imports: [EndpointMiddlewareModule.forRoot({ global: false }), LimitsModule.forRoot(limits)],
      controllers: [Hidden],
    });
    expect([await other.status('/'), await other.status('/')]).toEqual([404, 429]);
  });
});

describe.each(adapters)('runFirst on %s', (adapter) => {
  async function startWith(place, answer = (): unknown => true) {
    const order = [];
    class First {
      canActivate() {
        order.push('first');
        return answer();
      }
    }
    class Usual {
      canActivate = () => order.push('usual') > 0;
    }
    const guardAt = (here) => UseGuards(...(place === here ? [Usual, First] : []));
    @Controller()
    @guardAt('class')
    class Things {
      @Get() @guardAt('method') list() {}
    }
    const scheme = {
      authenticate: async () => (
        order.push('scheme'),
        { kind: 'identified', identity: { id: 'a' } }
      ),
    };
    const globals = [Usual, First].map((useClass) => ({ provide: APP_GUARD, useClass }));
    const app = await start(
      adapter,
      {
        imports: [AccessModule.forRoot({ schemes: { scheme }, runFirst: [First] })],
        controllers: [Things],
        providers: place === 'APP_GUARD' ? globals : [],
      },
      { configure: (it) => place === 'main' && it.useGlobalGuards(new Usual(), new First()) },
    );
    return { order, status: await app.status('/') };
  }

  it.each(['APP_GUARD', 'main', 'class', 'method'])(
    'runs a guard from %s first, once',
    async (place) => {
      expect(await startWith(place)).toEqual({ status: 200, order: ['first', 'scheme', 'usual'] });
    },
  );

  it.each([
    ['false', () => false, 403],
    ['a promise of false', async () => false, 403],
    ['an Observable of false', () => of(false), 403],
    ['an exception', () => Promise.reject(new HttpException('Slow down', 429)), 429],
  ])('runs no scheme once the guard has given %s', async (_, answer, status) => {
    expect(await startWith('APP_GUARD', answer)).toEqual({ status, order: ['first'] });
  });
});

describe('runFirst at boot', () => {
  @Injectable({ scope: Scope.REQUEST })
  class Scoped {
    canActivate = () => true;
  }
  class Unused {}
  @Controller()
  class Things {
    @Get() @UseGuards(Scoped) list() {}
  }

  it.each([
    [Scoped, 'Scoped has to run first, but it is not a singleton'],
    [Unused, 'runFirst lists Unused, but no endpoint has that guard'],
    [undefined, 'runFirst lists something that is not a class'],
  ])('names a guard that cannot go first (%#)', async (guard, message) => {
    const imports = [withBearer({ runFirst: [guard] })];
    expect((await bootError({ imports, controllers: [Things] })).message).toContain(message);
  });
});

describe('a testing module', () => {
  async function startOverridden(metadata, override) {
    const app = (
      await override(Test.createTestingModule(metadata)).compile()
    ).createNestApplication();
    onTestFinished(() => app.close());
    await app.listen(0, '127.0.0.1');
    return clientOf(await app.getUrl());
  }

  @Controller()
  class Closed {
    @Get() list() {}
  }

  it.each(['overrideGuard', 'overrideProvider'])('replaces the guard with %s', async (method) => {
    const canActivate = vi.fn().mockReturnValueOnce(true).mockReturnValueOnce(false);
    const { status } = await startOverridden(
      { imports: [withBearer()], controllers: [Closed] },
      (it) => it[method](GatehouseGuard).useValue({ canActivate }),
    );
    expect({ guest: await status('/'), member: await status('/', member) }).toEqual({
      guest: 200,
      member: 403,
    });
  });

  it.each(['overrideGuard', 'overrideProvider'])(
    'replaces a guard that is not global with %s',
    async (method) => {
      @Controller()
      @UseGuards(GatehouseGuard)
      class Chosen extends Closed {}
      const { status } = await startOverridden(
        { imports: [withBearer({ global: false })], controllers: [Chosen] },
        (it) => it[method](GatehouseGuard).useValue({ canActivate: () => true }),
      );
      expect(await status('/')).toBe(200);
    },
  );

  it('keeps the replacement of a guard in runFirst', async () => {
    class First {
      canActivate = () => true;
    }
    const providers = [First, { provide: APP_GUARD, useExisting: First }];
    const { status } = await startOverridden(
      { imports: [withBearer({ runFirst: [First] })], controllers: [Closed], providers },
      (it) => it.overrideProvider(First).useValue({ canActivate: () => false }),
    );
    expect(await status('/')).toBe(403);
  });

  it('still reads a body that afterChecks has held back', async () => {
    @Controller()
    class Echo {
      @Post() echo(@Body() body) {
        return body;
      }
    }
    const { post } = await startOverridden(
      {
        imports: [withBearer(), LimitsModule.forRoot({ body: { afterChecks: true } })],
        controllers: [Echo],
      },
      (it) => it.overrideGuard(GatehouseGuard).useValue({ canActivate: () => true }),
    );
    expect((await post('/', {}, { name: 'ada' })).body).toEqual({ name: 'ada' });
  });

  it('leaves the guard of other apps alone', async () => {
    const metadata = { imports: [withBearer()], controllers: [Closed] };
    await startOverridden(metadata, (it) =>
      it.overrideGuard(GatehouseGuard).useValue({ canActivate: () => true }),
    );
    expect(await (await startOverridden(metadata, (it) => it)).status('/')).toBe(401);
  });

  class Loader {
    load() {
      return 'real';
    }
  }
  class FakeLoader {
    load = () => 'fake';
  }

  it.each([
    ['useValue', new FakeLoader()],
    ['useClass', FakeLoader],
    ['useFactory', { factory: () => new FakeLoader() }],
    ['useFactory', { inject: [REQUEST], factory: ({ url }) => ({ load: () => url && 'fake' }) }],
  ])('replaces a class that a mark names, with %s', async (how, replacement) => {
    @Controller()
    class Things {
      @Get(':id') @RequireResource(Loader) show(@Resource() thing) {
        return thing;
      }
    }
    const { get } = await startOverridden(
      { imports: [withBearer()], controllers: [Things] },
      (it) => it.overrideProvider(Loader)[how](replacement),
    );
    expect((await get('/1', member)).text).toBe('fake');
  });

  it('replaces a class that async options name', async () => {
    class Keys {
      validate = () => null;
    }
    const useFactory = () => ({ schemes: { key: apiKey({ validate: Keys }) } });
    const { status } = await startOverridden(
      { imports: [AccessModule.forRootAsync({ useFactory })], controllers: [Closed] },
      (it) => it.overrideProvider(Keys).useValue({ validate: () => ({ id: 'a' }) }),
    );
    expect(await status('/', { 'x-api-key': 'any' })).toBe(200);
  });

  it('replaces a requirement handler', async () => {
    class Clearance {}
    @Handles(Clearance)
    class Handler {
      handle = () => veto('real');
    }
    @Controller()
    class Things {
      @Get() @Authorize(policy().require(new Clearance())) list() {}
    }
    const { status } = await startOverridden(
      { imports: [withBearer()], controllers: [Things], providers: [Handler] },
      (it) => it.overrideProvider(Handler).useValue({ handle: () => true }),
    );
    expect(await status('/', member)).toBe(200);
  });
});
