import { Controller, Get, Injectable, Module } from '@nestjs/common';
import {
  AccessModule,
  apiKey,
  Authorize,
  EndpointMiddlewareModule,
  Initializer,
  jwtBearer,
  OutputCache,
  OutputCacheModule,
  ReadinessModule,
  RequestContext,
  RequireReady,
  TelemetryModule,
  UseMiddleware,
  type EndpointMiddleware,
  type Exchange,
} from 'nest-gatehouse';

export const SECRET = 'a-secret-of-thirty-two-bytes-or-more';

@Injectable()
export class Db {
  runs = 0;

  @Initializer('db')
  connect(): void {}
}

@Injectable()
class Stamp implements EndpointMiddleware {
  constructor(private readonly db: Db) {}

  async handle(exchange: Exchange, next: () => Promise<void>): Promise<void> {
    await next();
    exchange.setHeader('x-runs', this.db.runs);
  }
}

@Controller('things')
class Things {
  constructor(
    private readonly db: Db,
    private readonly context: RequestContext,
  ) {}

  @Get()
  @RequireReady('db')
  @Authorize({ roles: 'admin' })
  @UseMiddleware(Stamp)
  @OutputCache({ ttl: '1m' })
  list() {
    return { caller: this.context.principal?.id, runs: ++this.db.runs };
  }
}

@Module({
  imports: [
    AccessModule.forRoot({
      schemes: {
        bearer: jwtBearer({ secret: SECRET, issuer: 'test', audience: 'test' }),
        key: apiKey({
          keys: [
            { key: 'm', id: 'member' },
            { key: 'a', id: 'admin', roles: ['admin'] },
          ],
        }),
      },
    }),
    EndpointMiddlewareModule.forRoot(),
    OutputCacheModule.forRoot(),
    ReadinessModule.forRoot(),
    TelemetryModule.forRoot({ log: false }),
  ],
  controllers: [Things],
  providers: [Db],
})
export class ThingsModule {}
