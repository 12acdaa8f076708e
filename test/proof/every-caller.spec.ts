// Draws pairs of policies, and holds `diffAccess` to what the real apps decide for every caller and record of a small world.
import fc from 'fast-check';
import {
  Access,
  AccessModule,
  allOf,
  AllowAnonymous,
  anyOf,
  apiKey,
  fromCaller,
  GatehouseModule,
  policy,
  RequestContext,
  RequireResource,
} from 'nest-gatehouse';
import { accessSnapshot, callAs, diffAccess } from 'nest-gatehouse/testing';
import { expect, it } from 'vitest';
import { start } from '../support/app.js';
import { routesOf } from '../support/routes.js';

const PAIRS_IN_AN_APP = 25;
const APPS = 3 * Number(process.env.PROOF_FACTOR ?? 1);

const subsetsOf = (items) =>
  items.reduce((all, item) => [...all, ...all.map((it) => [...it, item])], [[]]);
const productOf = (options) =>
  Object.entries(options).reduce(
    (all, [name, values]) => all.flatMap((it) => values.map((value) => ({ ...it, [name]: value }))),
    [{}],
  );

const teams = ({ principal }) => principal.claims.teams;
const orgOf = (exchange) => exchange?.params.org ?? 'acme';
const isFlagged = ({ resource }) => resource.isFlagged;
const signedIn = (callers) => [null, ...callers.map((it) => ({ id: 'me', ...it }))];

/** In each world, the callers and records are all that its clauses can tell apart. */
const WORLDS = {
  'roles, scopes and claims': {
    roles: ['a', 'b', 'c'],
    clauses: {
      anyone: policy().allowGuests(),
      signedIn: policy(),
      a: policy().role('a'),
      b: policy().role('b'),
      bOrC: policy().role('b', 'c'),
      p: policy().permission('p'),
      pAndQ: policy().permission('p', 'q'),
      s: policy().scope('s'),
      sAndT: policy().scope('s', 't'),
      tier: policy().claim('tier'),
      gold: policy().claim('tier', 'gold'),
      goldOrFalse: policy().claim('tier', 'gold', false),
    },
    callers: signedIn(
      productOf({
        roles: subsetsOf(['a', 'b', 'c']),
        scopes: subsetsOf(['s', 't']),
        claims: subsetsOf(['gold', false, 'tin']).map((tier) => ({ tier })),
      }),
    ),
    records: [{}],
  },

  'tenants and limited keys': {
    roles: ['a', 'b'],
    hasTenants: true,
    clauses: {
      signedIn: policy(),
      a: policy().role('a'),
      b: policy().role('b'),
      p: policy().permission('p'),
      q: policy().permission('q'),
    },
    callers: signedIn(
      productOf({
        roles: subsetsOf(['a', 'b']),
        tenantRoles: [...subsetsOf(['a', 'b']), ['other']],
        limitTo: productOf({
          permissions: [undefined, ...subsetsOf(['p', 'q'])],
          tenant: [undefined, 'acme', 'globex'],
        }).map((it) => ((it.permissions ?? it.tenant) ? it : undefined)),
      }),
    ),
    records: [{ org: 'acme' }, { org: 'globex' }],
  },

  records: {
    roles: ['a'],
    clauses: {
      a: policy().role('a'),
      public: policy().allowGuests().match({ status: 'live' }),
      draftOrLive: policy().match({ status: { in: ['draft', 'live'] } }),
      notDraft: policy().match({ status: { not: 'draft' } }),
      noStatus: policy().match({ status: null }),
      small: policy().match({ size: { lt: 4 } }),
      medium: policy().match({ size: { gte: 2, lte: 4 } }),
      large: policy().match({ size: { gt: 2 } }),
      mine: policy().match({ folder: { owner: fromCaller('id') } }),
      notMine: policy().match({ folder: { owner: { not: fromCaller('id') } } }),
      noFolder: policy().match({ folder: null }),
      myTeam: policy().match({ team: { in: fromCaller(teams) } }),
      otherTeam: policy().match({ team: { notIn: fromCaller(teams) } }),
      shared: policy().match({ shares: { some: { user: fromCaller('id') } } }),
      writable: policy().match({ shares: { some: { mayWrite: true } } }),
      writableByMe: policy().match({
        shares: { some: { user: fromCaller('id'), mayWrite: true } },
      }),
      flagged: policy().check('flagged', isFlagged),
    },
    callers: signedIn(productOf({ roles: [[], ['a']], claims: [{ teams: ['red'] }] })),
    records: productOf({
      status: ['draft', 'live', 'other', null],
      size: [1, 2, 3, 4, 5, null],
      folder: [{ owner: 'me' }, { owner: 'you' }, { owner: null }, null],
      team: ['red', 'blue', null],
      shares: subsetsOf([{ user: 'me' }, { mayWrite: true }]).concat([
        [{ user: 'me', mayWrite: true }],
      ]),
      isFlagged: [true, false],
    }),
  },
};

/** A policy is drawn as the name of a clause, or as a list that begins with `anyOf`, `allOf` or `in`. */
function pairsIn({ clauses, hasTenants }) {
  const treeOf = (depth) => {
    const clause = fc.constantFrom(...Object.keys(clauses));
    if (depth === 0) return clause;
    const members = fc.array(treeOf(depth - 1), { minLength: 1, maxLength: 3 });
    const joins = hasTenants ? ['anyOf', 'allOf', 'in'] : ['anyOf', 'allOf'];
    const joined = fc
      .tuple(fc.constantFrom(...joins), members)
      .map(([join, all]) => [join, ...all]);
    return fc.oneof(clause, joined, joined);
  };
  const replaced = (tree, way, other) => {
    if (typeof tree === 'string' || way.length === 0) return other;
    const index = 1 + (way[0] % (tree.length - 1));
    return tree.with(index, replaced(tree[index], way.slice(1), other));
  };
  // It is an equal form: and is spread over or, and the order is turned round.
  const rewritten = (tree) => {
    if (typeof tree === 'string') return tree;
    const [join, first, ...others] = tree;
    if (join === 'allOf' && first[0] === 'anyOf')
      return ['anyOf', ...first.slice(1).map((it) => ['allOf', ...others, it])];
    return [join, ...tree.slice(1).map(rewritten).toReversed()];
  };
  const change = fc.tuple(fc.array(fc.nat(5), { maxLength: 3 }), treeOf(1));
  return fc.tuple(treeOf(3), fc.array(change, { maxLength: 2 })).map(([before, changes]) => ({
    before,
    after: rewritten(changes.reduce((tree, [way, other]) => replaced(tree, way, other), before)),
  }));
}

function roleTablesOf(names) {
  const role = (index) =>
    fc.record({
      includes: fc.subarray(names.slice(index + 1)),
      permissions: fc.subarray(['p', 'q']),
    });
  const table = fc
    .record(Object.fromEntries(names.map((name, index) => [name, role(index)])))
    .filter(
      (it) => new Set(Object.values(it).flatMap(({ permissions }) => permissions)).size === 2,
    );
  return fc.oneof(
    table.map((it) => [it, it]),
    fc.tuple(table, table),
  );
}

function policyOf(tree, world) {
  if (typeof tree === 'string') return world.clauses[tree];
  const members = tree.slice(1).map((it) => policyOf(it, world));
  if (tree[0] === 'in') return allOf(...members).in(orgOf, { field: 'org' });
  return (tree[0] === 'anyOf' ? anyOf : allOf)(...members);
}

async function startWith(trees, roles, world) {
  const policies = trees.map((it) => policyOf(it, world));
  const load = (_id, exchange) => JSON.parse(exchange.header('x-record'));
  const marks = policies.map((it, index) => [
    `${index}/:org/:id`,
    [AllowAnonymous(), RequireResource(load, { policy: it })],
  ]);
  const limitTo = world.hasTenants ? { tenant: 'acme' } : undefined;
  const access = AccessModule.forRoot({
    schemes: { key: apiKey({ keys: [{ key: 'k'.repeat(32), id: 'me', limitTo }] }) },
    roles,
    rolesIn: ({ claims }) => claims.tenantRoles,
  });
  const imports = [access, GatehouseModule.forRoot({ context: true })];
  const started = await start('node', {
    imports,
    controllers: [routesOf(Object.fromEntries(marks))],
  });
  const { app } = started;

  /** For each caller, the records that they get. */
  async function admitted(index) {
    const all = [];
    const ask = () => app.get(Access).filter(policies[index], world.records);
    for (const caller of world.callers) {
      const who = caller && {
        ...caller,
        claims: { ...caller.claims, tenantRoles: caller.tenantRoles },
      };
      all.push(new Set(await app.get(RequestContext).runAs(who ?? undefined, ask)));
    }
    return all;
  }

  async function admits(index, { example, record, tenant = 'acme', conditions }) {
    const found = (pattern) => pattern.exec(conditions.join('\n'))?.[1];
    const claims = { ...example?.claims, teams: JSON.parse(found(/teams\) gives (.*)/) ?? 'null') };
    const headers = {
      ...(example && callAs(app, { ...example, claims })),
      'x-record': JSON.stringify({ ...record, isFlagged: Boolean(found(/"flagged" (agrees)/)) }),
    };
    return (await started.status(`/${index}/${tenant}/1`, headers)) === 200;
  }
  return { ...started, admitted, admits, snapshot: await accessSnapshot(app) };
}

function changeBetween(before, after, { callers }) {
  const gainers = (from, to) =>
    callers.filter((_, index) => [...to[index]].some((it) => !from[index].has(it)));
  const [gains, losses] = [gainers(before, after), gainers(after, before)];
  const isUsual = (caller) => !caller?.limitTo;
  if (gains.length === 0) return losses.length > 0 ? 'narrower' : undefined;
  return (gains.some(isUsual) ? losses.some(isUsual) : losses.length > 0) ? 'different' : 'wider';
}

/** Code that takes the place of other code may do the same. */
function swapsCode(pair) {
  const codeIn = (tree) => [/Team/, /flagged/].map((it) => it.test(JSON.stringify(tree)));
  const [before, after] = [codeIn(pair.before), codeIn(pair.after)];
  return before[0] !== before[1] && before.every((has, index) => has !== after[index]);
}

it.each(Object.entries(WORLDS))(
  'finds just the changes that trying every caller finds: %s',
  { timeout: APPS * 20_000 },
  async (_title, world) => {
    const drawn = fc.tuple(
      roleTablesOf(world.roles),
      fc.array(pairsIn(world), { minLength: PAIRS_IN_AN_APP, maxLength: PAIRS_IN_AN_APP }),
    );
    const seen = new Set();
    for (const [tables, pairs] of fc.sample(drawn, { numRuns: APPS, unbiased: true })) {
      const before = await startWith(
        pairs.map((it) => it.before),
        tables[0],
        world,
      );
      const after = await startWith(
        pairs.map((it) => it.after),
        tables[1],
        world,
      );
      const changes = diffAccess(before.snapshot, after.snapshot);

      for (const [index, pair] of pairs.entries()) {
        const found = changes.find(({ endpoint }) => endpoint.includes(` /${index}/`));
        const story = JSON.stringify({ ...pair, tables, found });
        const wanted = changeBetween(
          await before.admitted(index),
          await after.admitted(index),
          world,
        );
        expect(found?.change, story).toBe(swapsCode(pair) ? 'unknown' : wanted);
        seen.add(wanted);
        if (!found || (swapsCode(pair) && !('example' in found))) continue;
        const [was, is] = [await before.admits(index, found), await after.admits(index, found)];
        expect({ was, is }, story).toEqual({
          was: wanted === 'narrower',
          is: wanted !== 'narrower',
        });
      }
      await Promise.all([before.close(), after.close()]);
    }
    expect(seen).toEqual(new Set([undefined, 'wider', 'narrower', 'different']));
  },
);
