import { Controller, Module, Param, Post, UnauthorizedException } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { WsAdapter } from '@nestjs/platform-ws';
import {
  Access,
  AccessModule,
  AllowAnonymous,
  Authorize,
  LimitsModule,
  OutputCacheModule,
  OutputCacheService,
  RequestContext,
} from 'nest-gatehouse';
import { createAdapter } from '../support/app.js';
import { clientOf } from '../support/http.js';
import { isFromBeforeReset } from './build-policy.js';
import { buildRoute } from './build-route.js';
import { buildSchemes, identityOf } from './build-schemes.js';
import { mcpPartsOf } from './mcp-transport.js';
import { graphqlPartsOf, transportOf } from './transports.js';
import { ROLES } from './world.js';

const FAR_FUTURE = new Date('2100-01-01');

function enrichOptionsOf({ enrich }, { world, caches }) {
  if (!enrich) return {};
  return {
    async enrich(principal) {
      if (enrich.checksTokenAge && isFromBeforeReset(world, principal))
        throw new UnauthorizedException();
      const { storedRoles, suspended } = world.users[principal.id];
      return { roles: [...storedRoles], claims: { suspendedUntil: suspended ? FAR_FUTURE : null } };
    },
    ...(enrich.cached && caches && { enrichCacheFor: '10m' }),
  };
}

function auditOptionsOf({ audit }, { world, caches }) {
  if (!audit) return {};
  async function listener({ entry }) {
    if (world.isAuditDown) throw new Error('The audit log is down');
    if (caches) world.auditLog.push(entry);
  }
  return { onDecision: { listener, required: audit === 'required' } };
}

function helpersOf({ world, services, toPublish }) {
  @Controller()
  class Helpers {
    @Post('publish') @Authorize({ schemes: 'explicit' }) publish() {
      toPublish.shift()();
    }
    @Post('sign-in/:credential') @AllowAnonymous() signIn(@Param('credential') credential) {
      return services.access.signIn('other', identityOf(world, credential));
    }
  }
  return Helpers;
}

/** Starts one instance of a drawn app. Without `caches`, it is the twin that has every cache off. */
export async function startInstance(app, { world, store, steadyStore, sessions, caches }) {
  const setting = {
    app,
    world,
    caches,
    steadyStore,
    policies: {},
    services: {},
    graphqlFields: [],
    toPublish: [],
  };
  const [controllers, providers] = [[helpersOf(setting)], []];
  app.routes.forEach((route, index) =>
    (transportOf(route).isProvider ? providers : controllers).push(
      buildRoute(route, index, setting),
    ),
  );
  const graphql = graphqlPartsOf(setting);
  const mcp = mcpPartsOf(app);
  controllers.push(...mcp.controllers);
  const imports = [
    ...graphql.imports,
    AccessModule.forRoot({
      schemes: buildSchemes(app, setting),
      policies: setting.policies,
      roles: ROLES,
      filterMcpTools: mcp.controllers.length > 0,
      ...(app.hasTenantField && { tenantField: 'org' }),
      rolesIn: async ({ id }, tenant) => world.users[id].tenantRoles[tenant],
      ...(app.hasPermissionsIn && {
        permissions: ['read', 'write'],
        permissionsIn: async ({ id }, tenant) => world.users[id].tenantPermissions[tenant],
      }),
      ...(app.cachesTenantRoles && caches && { rolesInCacheFor: '10m' }),
      ...enrichOptionsOf(app, setting),
      ...auditOptionsOf(app, setting),
      ...(app.store?.forAccessToo && { store }),
    }),
    OutputCacheModule.forRoot({
      store,
      ...(app.loadsUser?.isNarrowed && { basePolicy: { varyBy: { user: ['org'] } } }),
    }),
    LimitsModule.forRoot({ store }),
  ];
  @Module({ imports, controllers, providers: [...providers, ...graphql.providers] })
  class Generated {}

  const nest = await NestFactory.create(
    Generated,
    createAdapter(app.adapter, { trustProxy: true }),
    {
      logger: false,
      abortOnError: false,
    },
  );
  const services = Object.assign(setting.services, {
    access: nest.get(Access),
    context: nest.get(RequestContext),
    cache: nest.get(OutputCacheService),
  });
  nest.useWebSocketAdapter(new WsAdapter(nest));
  await mcp.connect?.(nest);
  await nest.listen(0, '127.0.0.1');

  // The refreshes of stale pages come through here too.
  const server = nest.getHttpServer();
  const underWay = new Set();
  server.prependListener('request', (_request, response) => {
    const over = new Promise((resolve) => response.once('finish', resolve).once('close', resolve));
    underWay.add(over);
    void over.then(() => underWay.delete(over));
  });
  const client = clientOf(`http://127.0.0.1:${server.address().port}`);
  services.publish = (work) => {
    setting.toPublish.push(work);
    void client.post('/publish', { 'x-explicit': 'bob' });
  };
  return {
    ...client,
    ...services,
    nest,
    world,
    sessions,
    idle: () => Promise.all(underWay),
    close: () => (server.closeAllConnections(), nest.close()),
  };
}
