// The ways to build the benchmark's app. Each gives its module parts, and the marks of each route.
import { createPublicKey, randomUUID, verify } from 'node:crypto';
import { Injectable, SetMetadata, UseGuards, UseInterceptors } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR, Reflector } from '@nestjs/core';
import { tap } from 'rxjs';
import { decorated } from './nest.js';

export const CLAIMS = { issuer: 'https://id.example', audience: 'bench' };
export const COOKIE_SECRET = 'a-benchmark-secret-of-32-bytes-or-more';

const NEVER_REACHED = 1e9;

const bare = async () => ({ metadata: {}, open: [], admin: [], cached: [] });

/**
 * Bare Nest with the least that any guard has to do: find a known token in a map, and check its expiry and a role.
 * With 'headers', it also sends the two headers of the default telemetry.
 */
async function floor({ publicKey, extra }) {
  const [key, known] = [createPublicKey(publicKey), new Map()];
  function claimsOf(token) {
    const [header, payload, signature] = token.split('.');
    if (
      !verify(
        'sha256',
        Buffer.from(`${header}.${payload}`),
        key,
        Buffer.from(signature, 'base64url'),
      )
    )
      return undefined;
    const claims = JSON.parse(Buffer.from(payload, 'base64url').toString());
    if (known.size === 10_000) known.clear();
    known.set(token.slice(-24), { token, claims });
    return claims;
  }
  const guard = {
    canActivate(context) {
      if (extra === 'headers') {
        const [startedAt, response] = [performance.now(), context.getArgByIndex(1)];
        const set = response.header ?? response.setHeader;
        set.call(response, 'x-request-id', randomUUID());
        set.call(
          response,
          'server-timing',
          `total;dur=${(performance.now() - startedAt).toFixed(2)}`,
        );
      }
      const { role } = context.getHandler();
      if (!role) return true;
      const token = context.getArgByIndex(0).headers.authorization.slice('Bearer '.length);
      const found = known.get(token.slice(-24));
      const claims = found?.token === token ? found.claims : claimsOf(token);
      return claims.exp * 1000 > Date.now() && claims.roles.includes(role);
    },
  };
  return {
    metadata: { providers: [{ provide: APP_GUARD, useValue: guard }] },
    open: [],
    admin: [(_type, _name, { value }) => void (value.role = 'admin')],
    cached: [],
  };
}

async function compressionFor(extra) {
  if (extra !== 'compress') return undefined;
  const { default: compression } = await import('compression');
  return (app) => app.use(compression());
}

async function passportStack(secretOrKey, { extra, redisPort }) {
  const stores =
    extra === 'redis'
      ? [(await import('@keyv/redis')).createKeyv(`redis://127.0.0.1:${redisPort}`)]
      : undefined;
  const { CacheInterceptor, CacheModule } = await import('@nestjs/cache-manager');
  const { AuthGuard, PassportStrategy } = await import('@nestjs/passport');
  const { ExtractJwt, Strategy } = await import('passport-jwt');

  class Jwt extends PassportStrategy(Strategy) {
    constructor() {
      super({
        jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken(),
        secretOrKey,
        algorithms: ['RS256'],
        ...CLAIMS,
      });
    }

    validate({ sub, roles }) {
      return { id: sub, roles };
    }
  }
  const reflector = new Reflector();
  const rolesGuard = {
    canActivate(context) {
      const roles = reflector.getAllAndOverride('roles', [
        context.getHandler(),
        context.getClass(),
      ]);
      return roles.some((role) => context.switchToHttp().getRequest().user.roles.includes(role));
    },
  };
  const timing = {
    intercept(context, next) {
      const startedAt = performance.now();
      const response = context.switchToHttp().getResponse();
      return next
        .handle()
        .pipe(
          tap(() =>
            response.header(
              'server-timing',
              `total;dur=${(performance.now() - startedAt).toFixed(2)}`,
            ),
          ),
        );
    },
  };
  return {
    metadata: {
      imports: [CacheModule.register({ ttl: 3_600_000, stores })],
      providers: [decorated(Jwt, [Injectable()]), { provide: APP_INTERCEPTOR, useValue: timing }],
    },
    open: [],
    admin: [UseGuards(AuthGuard('jwt'), rolesGuard), SetMetadata('roles', ['admin'])],
    cached: [UseInterceptors(CacheInterceptor)],
    configure: await compressionFor(extra),
  };
}

/** `extra` is one thing whose cost is measured: 'compress', 'context', 'cookie', 'limits', 'redis' or 'timing'. With 'alone', there is only access. */
async function ours({ publicKey, extra, redisPort, build = 'nest-gatehouse' }) {
  const gatehouse = await import(build);
  const {
    AccessModule,
    AllowAnonymous,
    Authorize,
    OutputCache,
    OutputCacheModule,
    TelemetryModule,
  } = gatehouse;

  let store;
  if (extra === 'redis') {
    const [{ Redis }, { redisStore }] = await Promise.all([
      import('ioredis'),
      import('nest-gatehouse/redis'),
    ]);
    store = redisStore(new Redis(redisPort, '127.0.0.1'), {
      prefix: `${process.pid}:`,
      timeout: '5s',
    });
  }
  const schemes = { bearer: gatehouse.jwtBearer({ publicKey, algorithms: ['RS256'], ...CLAIMS }) };
  if (extra === 'cookie') schemes.session = gatehouse.cookieSession({ secrets: [COOKIE_SECRET] });

  const imports = [AccessModule.forRoot({ schemes })];
  if (extra === 'alone')
    return {
      metadata: { imports },
      open: [AllowAnonymous()],
      admin: [Authorize({ roles: 'admin' })],
      cached: [],
    };
  imports.push(
    OutputCacheModule.forRoot({ store, compress: extra === 'compress' }),
    TelemetryModule.forRoot({ log: false, ...(extra === 'timing' && { serverTiming: true }) }),
  );
  if (extra === 'context') imports.push(gatehouse.GatehouseModule.forRoot({ context: true }));
  if (extra === 'limits')
    imports.push(gatehouse.LimitsModule.forRoot({ body: { afterChecks: true } }));
  return {
    metadata: { imports },
    configure: await compressionFor(extra),
    limited: extra === 'limits' && [gatehouse.RateLimit({ limit: NEVER_REACHED, per: '1m' })],
    open: [AllowAnonymous()],
    admin: [Authorize({ roles: 'admin' })],
    cached: [AllowAnonymous(), OutputCache({ ttl: '1h', tags: ['list'] })],
    signIn: extra === 'cookie' && [Authorize({ schemes: 'bearer', signIn: 'session' })],
  };
}

/** The same as ours, with `@nestjs/throttler` for the rate limit. */
async function throttler(options) {
  const { ThrottlerGuard, ThrottlerModule } = await import('@nestjs/throttler');
  const stack = await ours(options);
  stack.metadata.imports.push(ThrottlerModule.forRoot([{ limit: NEVER_REACHED, ttl: 1000 }]));
  return { ...stack, limited: [UseGuards(ThrottlerGuard)] };
}

export const STACKS = {
  throttler,
  bare,
  floor,
  usual: (options) => passportStack(options.publicKey, options),
  tuned: (options) => passportStack(createPublicKey(options.publicKey), options),
  ours,
};
