import { ApolloDriver } from '@nestjs/apollo';
import {
  Body,
  Controller,
  Delete,
  Get,
  Headers,
  HostParam,
  NotFoundException,
  Param,
  Patch,
  Post,
  Query,
  Sse,
  Version,
  VersioningType,
} from '@nestjs/common';
import { Args, GraphQLModule, Query as GraphqlQuery, Resolver } from '@nestjs/graphql';
import {
  AccessModule,
  apiKey,
  Authorize,
  OutputCache,
  OutputCacheModule,
  policy,
  Tenant,
} from 'nest-gatehouse';
import { checkTenantIsolation } from 'nest-gatehouse/testing';
import { concat, from, NEVER } from 'rxjs';
import { beforeEach, describe, expect, it } from 'vitest';
import { adapters, create } from '../support/app.js';

const KEYS = { acme: 'a'.repeat(32), globex: 'g'.repeat(32) };
const member = Authorize(policy().in({ param: 'org' }));

let docs;
const reset = () => {
  docs = [
    { id: '1', org: 'acme', text: 'Plan of Ann & co' },
    { id: '2', org: 'globex', text: 'Plan of "Bob"' },
  ];
};
beforeEach(reset);
const docsOf = (org) => docs.filter((it) => it.org === org);
const found = (doc) => doc ?? Promise.reject(new NotFoundException());

const tenants = {
  acme: { caller: { id: 'acme' }, ids: { id: '1', docId: '1' }, markers: ['Ann & co'] },
  globex: {
    caller: { headers: { 'x-api-key': KEYS.globex } },
    ids: { id: '2', docId: '2' },
    markers: ['"Bob"'],
  },
};
const withState = Object.fromEntries(
  Object.entries(tenants).map(([org, it]) => [org, { ...it, state: () => docsOf(org) }]),
);

@Controller(':org/docs')
@member
class Docs {
  @Get() @OutputCache({ ttl: '1m' }) list(@Tenant() org) {
    return docsOf(org);
  }
}

/** A controller with one route, whose handler takes these parameters. */
function routeOf(marks, parameters, handle, ofClass = Controller()) {
  class Route {}
  const descriptor = { value: (...args) => handle(...args), writable: true, configurable: true };
  Object.defineProperty(Route.prototype, 'handle', descriptor);
  parameters.forEach((it, index) => it(Route.prototype, 'handle', index));
  for (const mark of marks) mark(Route.prototype, 'handle', descriptor);
  ofClass(Route);
  return Route;
}

/** The kinds of problem that are found, or else 'isolated'. */
async function outcomeOf(
  adapter,
  route,
  options = {},
  { imports = [], providers = [], configure } = {},
) {
  const access = AccessModule.forRoot({
    schemes: { key: apiKey({ keys: Object.entries(KEYS).map(([id, key]) => ({ id, key })) }) },
    rolesIn: ({ id }, org) => (id === org ? ['member'] : []),
  });
  const metadata = {
    imports: [access, OutputCacheModule.forRoot(), ...imports],
    controllers: [Docs, route ?? []].flat(),
    providers,
  };
  const { app } = await create(adapter, metadata, { configure });
  return checkTenantIsolation(app, { tenants, ...options }).then(
    () => 'isolated',
    ({ message }) => {
      expect(message).not.toContain(KEYS.globex);
      return message.match(/(?<=^- )[\w ]+(?=: .*(Route|Api)\.)/gm)?.join(', ') ?? message;
    },
  );
}

describe.each(adapters)('checkTenantIsolation on %s', (adapter) => {
  const byId = (id) => found(docs.find((it) => it.id === id));
  const inOrg = (id, org) => found(docsOf(org).find((it) => it.id === id));
  const inHeader = Authorize(policy().in({ header: 'x-org' }));

  it.each([
    ['a path', [Get(':org/one/:id'), member], Param('id')],
    ['a query', [Get(':org/one'), member], Query('docId')],
    ['a header', [Get(':org/one'), member], Headers('id')],
    ['a body', [Post(':org/one'), member], Body('docId')],
    ['a path, with the tenant in a header', [Get('one/:id'), inHeader], Param('id')],
  ])("tries the other's id in %s", async (_title, marks, parameter) => {
    expect({
      careful: await outcomeOf(adapter, routeOf(marks, [parameter, Tenant()], inOrg)),
      careless: await outcomeOf(adapter, routeOf(marks, [parameter], byId)),
    }).toEqual({ careful: 'isolated', careless: expect.stringMatching(/^leak/) });
  });

  it('finds a route that has forgotten its policy, and a filter that the query can override', async () => {
    const filtered = (query, org) => docsOf(query.org ?? org);
    expect({
      noPolicy: await outcomeOf(adapter, routeOf([Get(':org/all')], [Param('org')], docsOf)),
      override: await outcomeOf(
        adapter,
        routeOf([Get(':org/all'), member], [Query(), Tenant()], filtered),
      ),
    }).toEqual({ noPolicy: 'leak', override: 'leak' });
  });

  it('finds a foreign write behind a refusal and behind a cached list', async () => {
    function writeFirst(id, org) {
      docs.find((it) => it.id === id).isDone = true;
      return inOrg(id, org);
    }
    const route = routeOf([Patch(':org/one/:id'), member], [Param('id'), Tenant()], writeFirst);
    expect(await outcomeOf(adapter, route)).toBe('foreign write');
  });
});

describe('checkTenantIsolation', () => {
  const check = (...args) => outcomeOf('express', ...args);

  it('finds a cache that tenants share, a stream and a page that leak', async () => {
    const ofCaller = (headers) => docsOf(headers['x-api-key'] ? 'globex' : 'acme');
    const stream = () => concat(from(docs.map((data) => ({ data }))), NEVER);
    const page = (org) => (org ? 'Plan of Ann &amp; co, Plan of &quot;Bob&quot;' : '');
    expect({
      cache: await check(
        routeOf([Get('mine'), OutputCache({ ttl: '1m', shared: true })], [Headers()], ofCaller),
      ),
      stream: await check(routeOf([Sse(':org/events'), member], [], stream)),
      page: await check(routeOf([Get(':org/page'), member], [Tenant()], page)),
    }).toEqual({ cache: 'leak', stream: 'leak', page: 'leak' });
  });

  it('finds a write that plants a record, one that copies a record, and one that wipes all', async () => {
    const plant = (body, org) => void docs.push({ id: '9', org, ...body });
    const copy = (id, org) => void docs.push({ ...docs.find((it) => it.id === id), id: '9', org });
    const wipe = () => void (docs = []);
    const options = { tenants: withState, reset };
    expect({
      plant: await check(routeOf([Post(':org/new'), member], [Body(), Tenant()], plant), options),
      copy: await check(
        routeOf([Post(':org/copy/:id'), member], [Param('id'), Tenant()], copy),
        options,
      ),
      wipe: await check(routeOf([Delete(':org/all'), member], [], wipe), options),
    }).toEqual({ plant: 'foreign write', copy: 'leak', wipe: 'foreign write' });
  });

  it('takes a write that succeeds for a foreign one, unless the state shows that it has done nothing', async () => {
    const remove = (id, org) => void (docs = docs.filter((it) => it.id !== id || it.org !== org));
    const route = routeOf([Delete(':org/one/:id'), member], [Param('id'), Tenant()], remove);
    expect(await check(route, { reset })).toBe('foreign write');
    expect(await check(route, { tenants: withState })).toBe('isolated');
  });

  it('tries the places of a given request, in every combination', async () => {
    const move = ({ from: source, to }) =>
      found(
        (source.org === to.org &&
          source.docId === to.docId &&
          docs.find((it) => it.id === to.docId)) ||
          undefined,
      );
    const requests = {
      'POST /:org/move': ({ ids }) => ({
        body: { from: { docId: ids.docId }, to: { docId: ids.docId } },
      }),
    };
    expect(await check(routeOf([Post(':org/move'), member], [Body()], move), { requests })).toMatch(
      /^leak/,
    );
  });

  it('finds a handler that drops its filter with no id, or checks one id of a list', async () => {
    const orAll = (id, org) => (id ? found(docsOf(org).find((it) => it.id === id)) : docs);
    function finishAll({ ids = [] }, org) {
      if (!docsOf(org).some((it) => ids.includes(it.id))) return found(undefined);
      for (const doc of docs) doc.isDone ||= ids.includes(doc.id);
    }
    const optional = (path) => routeOf([Get(path), member], [Param('id'), Tenant()], orAll);
    const requests = { 'Route.handle': ({ ids }) => ({ body: { ids: [ids.id] } }) };
    expect({
      query: await check(routeOf([Get(':org/one'), member], [Query('docId'), Tenant()], orAll)),
      path: await check(optional(':org/one{/:id}')),
      fastify: await outcomeOf('fastify', optional(':org/one/:id?')),
      list: await check(routeOf([Post(':org/finish'), member], [Body(), Tenant()], finishAll), {
        requests,
      }),
    }).toEqual({ query: 'leak', path: 'leak', fastify: 'leak', list: 'foreign write' });
  });

  it('does not take an unchanged state for a proof, if the rightful request changes nothing either', async () => {
    const update = (id, { text }) => {
      if (text) docs.find((it) => it.id === id).text = text;
    };
    const route = routeOf([Patch(':org/one/:id'), member], [Param('id'), Body()], update);
    const requests = { 'Route.handle': ({ name }) => ({ body: { text: `From ${name}` } }) };
    expect({
      empty: await check(route, { tenants: withState }),
      withText: await check(route, { tenants: withState, requests, reset }),
    }).toEqual({ empty: 'not covered', withText: 'foreign write' });
  });

  it('names the tenant in a host, and asks for the version', async () => {
    const configure = (app) =>
      app.enableVersioning({ type: VersioningType.HEADER, header: 'X-Version' });
    const hosted = (marks) =>
      routeOf(
        [Get('all'), Version('2'), ...marks],
        [HostParam('org')],
        docsOf,
        Controller({ host: ':org.test' }),
      );
    expect({
      careful: await check(hosted([member]), {}, { configure }),
      careless: await check(hosted([]), {}, { configure }),
    }).toEqual({ careful: 'isolated', careless: 'leak' });
  });

  it('covers a GraphQL operation that it is given a request for', async () => {
    async function checkGraphql(find, options) {
      @Resolver()
      class Api {
        @GraphqlQuery('text') @member async text(@Args('id') id, @Tenant() org) {
          return (await found(find(id, org))).text;
        }
      }
      const typeDefs = 'type Query { text(org: String, id: String): String }';
      return check(undefined, options, {
        imports: [GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs })],
        providers: [Api],
      });
    }
    const query = 'query ($org: String, $id: String) { text(org: $org, id: $id) }';
    const requests = {
      'Api.text': ({ name, ids }) => ({
        path: '/graphql',
        body: { query, variables: { org: name, id: ids.id } },
      }),
    };
    const careful = (id, org) => docsOf(org).find((it) => it.id === id);
    expect({
      careful: await checkGraphql(careful, { requests }),
      careless: await checkGraphql((id) => docs.find((it) => it.id === id), { requests }),
      noRequest: await checkGraphql(careful, {}),
    }).toEqual({ careful: 'isolated', careless: 'leak', noRequest: 'not covered' });
  });

  it.each([
    ['lacks an id', 'not covered', [Get(':org/tasks/:taskId'), member], [], () => docs],
    [
      'lacks an id for the query',
      'not covered',
      [Get(':org/tasks'), member],
      [Query('taskId')],
      () => docs,
    ],
    [
      'lists records that have no marker',
      'not covered',
      [Get(':org/bills'), member],
      [],
      () => [1, 2],
    ],
    ['shows no marker', 'not covered', [Get('me')], [], () => 'me'],
    [
      "answers for the other's id with no marker",
      'not covered',
      [Get(':org/size/:id'), member],
      [],
      () => 7,
    ],
    [
      "fails for the other's id",
      'not covered',
      [Get(':org/one/:id'), member],
      [Param('id'), Tenant()],
      (id, org) => docsOf(org).find((it) => it.id === id).text,
    ],
    [
      'refuses the rightful caller',
      'not reached',
      [Get(':org/admin'), Authorize({ roles: 'admin' })],
      [],
      () => docs,
    ],
    ['is hidden by an earlier one', 'not reached', [Get(':org/docs'), member], [], () => docs],
  ])(
    'fails for a route that %s, unless it is excused',
    async (_title, kind, marks, parameters, handle) => {
      const route = routeOf(marks, parameters, handle);
      expect({
        plain: await check(route),
        excused: await check(route, { except: ['Route.handle'] }),
      }).toEqual({ plain: kind, excused: 'isolated' });
    },
  );

  it.each([
    ['one tenant', { tenants: { acme: tenants.acme } }, /exactly two/],
    [
      'no marker',
      { tenants: { ...tenants, acme: { ...tenants.acme, markers: [] } } },
      /needs markers/,
    ],
    [
      'a name as a marker',
      { tenants: { ...tenants, acme: { ...tenants.acme, markers: ['acme'] } } },
      /cannot use the marker/,
    ],
    [
      'an id that is not set',
      { tenants: { ...tenants, acme: { ...tenants.acme, ids: { id: undefined } } } },
      /needs text or a number/,
    ],
    ['a misspelt option', { excepts: [] }, /no option "excepts"/],
    ['an excuse for no route', { except: ['GET /gone'] }, /no route or handler has: GET \/gone/],
    ['an excuse for every route', { except: ['GET /:org/docs'] }, /no route to call/],
  ])('refuses a set-up with %s', async (_title, options, message) => {
    expect(await check(undefined, options)).toMatch(message);
  });
});
