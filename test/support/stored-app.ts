import { Controller, Get } from '@nestjs/common';
import {
  AccessModule,
  AllowAnonymous,
  Authorize,
  Caller,
  cookieSession,
  EndpointMiddlewareModule,
  OutputCache,
  OutputCacheModule,
  policy,
} from 'nest-gatehouse';
import { start } from './app.js';
import { SECRET, SessionController } from './sessions.js';

/** The app that wrote `fixtures/stored`. `live` is what it works out when it finds nothing stored. */
export function startStoredApp(adapter, store, live) {
  @Controller()
  class Stored {
    @Get('me') @Authorize('slow') me(@Caller() caller) {
      return caller;
    }
    @Get('page/:id') @AllowAnonymous() @OutputCache({ ttl: '1h', tags: ['page:{id}'] }) page() {
      return { live };
    }
    @Get('paused') @AllowAnonymous() paused() {}
  }
  const imports = [
    AccessModule.forRoot({
      schemes: { session: cookieSession({ secrets: [SECRET], store }) },
      policies: {
        slow: policy()
          .check('slow', () => live === 'then')
          .cacheFor('1h'),
      },
      enrich: () => ({ roles: [live] }),
      enrichCacheFor: '1h',
      store,
    }),
    OutputCacheModule.forRoot({ store }),
    EndpointMiddlewareModule.forRoot({
      store,
      use: [{ switch: 'pause', middleware: { handle: (exchange) => exchange.respond(418) } }],
    }),
  ];
  return start(adapter, { imports, controllers: [Stored, SessionController] });
}
