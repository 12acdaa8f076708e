import { Controller, Get, Module, SetMetadata, Version, VersioningType } from '@nestjs/common';
import { RouterModule } from '@nestjs/core';
import {
  EndpointMiddlewareModule,
  hasMetadata,
  inController,
  inModule,
  onRoute,
  SkipMiddleware,
  UseMiddleware,
} from 'nest-gatehouse';
import { describe, expect, it } from 'vitest';
import { adapters, start } from '../support/app.js';

/** Middleware that notes its runs, and a way to ask which of them one request caused. */
function tracker() {
  const seen = [];
  return {
    seen,
    note: (name) => ({ handle: (_exchange, next) => (seen.push(name), next()) }),
    during: async (request) => {
      seen.length = 0;
      const { status } = await request;
      return status === 200 ? [...seen] : status;
    },
  };
}

describe.each(adapters)('which middleware runs on %s', (adapter) => {
  it('runs once for marked handlers under a prefix with exclusions, URI versions and RouterModule', async () => {
    const { note, during } = tracker();
    @Controller('things')
    class Things {
      @Get() @Version(['1', '2']) @UseMiddleware(note('list')) list() {}
      @Get() @Version('3') newer() {}
      @Get('ping') @UseMiddleware(note('ping')) ping() {}
    }
    @Module({ controllers: [Things] })
    class Inner {}
    const { get } = await start(
      adapter,
      {
        imports: [
          EndpointMiddlewareModule.forRoot(),
          Inner,
          RouterModule.register([{ path: 'in', module: Inner }]),
        ],
      },
      {
        configure: (app) =>
          app.setGlobalPrefix('api', { exclude: ['in/things/ping'] }).enableVersioning(),
      },
    );

    expect(await during(get('/api/v1/in/things'))).toEqual(['list']);
    expect(await during(get('/api/v2/in/things'))).toEqual(['list']);
    expect(await during(get('/api/v3/in/things'))).toEqual([]);
    expect(await during(get('/in/things/ping'))).toEqual(['ping']);
  });

  it('tells apart handlers that share a path under header versioning, and follows host filters', async () => {
    const { note, during } = tracker();
    @Controller('a')
    class Versioned {
      @Get() @Version('1') @UseMiddleware(note('one')) one() {}
      @Get() @Version('2') two() {}
    }
    @Controller({ path: 'b', host: 'admin.test' })
    @UseMiddleware(note('admin'))
    class AdminHost {
      @Get() show() {}
    }
    @Controller({ path: 'b', host: 'www.test' })
    class PublicHost {
      @Get() show() {}
    }
    // Only Express can route one path to two controllers by host.
    const controllers = [Versioned, AdminHost, ...(adapter === 'express' ? [PublicHost] : [])];
    const configure = (app) => app.enableVersioning({ type: VersioningType.HEADER, header: 'x-v' });
    const { get } = await start(
      adapter,
      { imports: [EndpointMiddlewareModule.forRoot()], controllers },
      { configure },
    );

    expect(await during(get('/a', { 'x-v': '1' }))).toEqual(['one']);
    expect(await during(get('/a', { 'x-v': '2' }))).toEqual([]);
    expect(await during(get('/b', { host: 'admin.test' }))).toEqual(['admin']);
    expect(await during(get('/b', { host: 'www.test' }))).toEqual(adapter === 'express' ? [] : 404);
  });

  it('runs for /users/all when /users/:id skips it', async () => {
    const { note, during } = tracker();
    const audit = note('audit');
    @Controller('users')
    class Users {
      @Get('all') all() {}
      @Get(':id') @SkipMiddleware(audit) one() {}
    }
    const { get } = await start(adapter, {
      imports: [EndpointMiddlewareModule.forRoot({ use: [{ middleware: audit }] })],
      controllers: [Users],
    });

    expect(await during(get('/users/all'))).toEqual(['audit']);
    expect(await during(get('/users/7'))).toEqual([]);
  });

  it('has run its checks whenever the handler runs, however the path is spelt', async () => {
    const { note, seen, during } = tracker();
    @Controller('admin')
    class Admin {
      @Get() show() {
        seen.push('handler');
      }
    }
    const use = [{ middleware: note('check'), when: onRoute('/admin') }];
    const { send } = await start(adapter, {
      imports: [EndpointMiddlewareModule.forRoot({ use })],
      controllers: [Admin],
    });

    expect(await during(send('HEAD', '/admin'))).toEqual(['check', 'handler']);
    for (const path of [
      '/%61dmin',
      '/admin/',
      '/ADMIN',
      '//admin',
      '/admin;x',
      '/x/../admin',
      'http://h/admin',
    ]) {
      await during(send('GET', path));
      expect([[], ['check', 'handler']]).toContainEqual(seen);
    }
  });

  it('goes by when and if, in the order of options, class and method, and runs each once', async () => {
    const { note, during } = tracker();
    const twice = note('twice');
    class FromRobot {
      test = (exchange) => exchange.header('x-robot') === 'yes';
    }
    @Controller('a')
    @UseMiddleware(note('class 1'), note('class 2'))
    @UseMiddleware(twice)
    class A {
      @Get() @SetMetadata('audit', true) @UseMiddleware(note('method'), twice) show() {}
    }
    @Controller('ab')
    class B {
      @Get() @SetMetadata('audit', false) show() {}
    }
    @Module({ controllers: [B] })
    class Inner {}
    const use = [
      { middleware: note('metadata'), when: hasMetadata('audit') },
      { middleware: note('controller'), when: inController(A) },
      { middleware: note('module'), when: inModule(Inner) },
      { middleware: note('route'), when: onRoute('/a/*', 'get') },
      { middleware: note('posts'), when: onRoute(/./, 'POST') },
      { middleware: note('if'), if: (exchange) => 'debug' in exchange.query },
      { middleware: note('robot'), if: FromRobot, stage: 'beforeAuth' },
    ];
    const { get, logs } = await start(adapter, {
      imports: [EndpointMiddlewareModule.forRoot({ use }), Inner],
      controllers: [A],
    });
    expect(logs.from('Gatehouse')).toEqual([expect.stringContaining('matches no endpoint')]);

    expect(await during(get('/a'))).toEqual([
      'metadata',
      'controller',
      'route',
      'class 1',
      'class 2',
      'twice',
      'method',
    ]);
    expect(await during(get('/ab?debug', { 'x-robot': 'yes' }))).toEqual(['robot', 'module', 'if']);
  });
});
