// npm run bench:diff: how long a snapshot and a diff take for 2,000 endpoints and 200 roles.
import { Controller, Get } from '@nestjs/common';
import {
  AccessModule,
  anyOf,
  apiKey,
  Authorize,
  fromCaller,
  policy,
  RequireResource,
} from 'nest-gatehouse';
import { accessSnapshot, diffAccess } from 'nest-gatehouse/testing';
import { controllerOf, prepareApp } from './nest.js';

const [ENDPOINTS, ROLES, PERMISSIONS] = [2000, 200, 400];
const upTo = (count) => [...Array(count).keys()];
const [role, permission] = [(n) => `role${n % ROLES}`, (n) => `permission${n % PERMISSIONS}`];
const load = () => ({});

/** The roles are a tree, in which each includes two others. With `shift`, each has other permissions. */
function rolesWith(shift) {
  const definitionOf = (n) => ({
    includes: [2 * n + 1, 2 * n + 2].filter((it) => it < ROLES).map(role),
    permissions: upTo(10).map((it) => permission(2 * n + 41 * it + shift)),
  });
  return Object.fromEntries(upTo(ROLES).map((n) => [role(n), definitionOf(n)]));
}

/** No two endpoints have the same policy. Half of them have a tenant and a record. */
function marksOf(n) {
  const door = anyOf(
    policy().permission(permission(n), permission(7 * n + 1)),
    policy()
      .role(role(n >> 2))
      .scope(`scope${n}`),
  );
  if (n % 2 === 0) return [Authorize(door)];
  const mayRead = anyOf(
    policy().permission(permission(3 * n)),
    policy().match({ ownerId: fromCaller('id'), size: { lt: n } }),
    policy().match({ shares: { some: { userId: fromCaller('id') } } }),
  );
  return [Authorize(door.in({ param: 'org' })), RequireResource(load, { policy: mayRead })];
}

function timed(title, startedAt) {
  console.log(`| ${title} | ${((performance.now() - startedAt) / 1000).toFixed(2)} |`);
}

async function snapshotWith(roles) {
  const controllers = upTo(ENDPOINTS / 10).map((number) => {
    const routes = upTo(10).map((index) => [
      `r${index}`,
      { marks: [Get(`r${index}/:org/:id`), ...marksOf(number * 10 + index)], handle: load },
    ]);
    return controllerOf(`C${number}`, [Controller(`c${number}`)], Object.fromEntries(routes));
  });
  const schemes = { key: apiKey({ validate: () => null }) };
  const imports = [
    AccessModule.forRoot({ schemes, roles, rolesIn: () => [], tenantField: 'orgId' }),
  ];
  const app = await (await prepareApp('node', { imports, controllers }))();
  const startedAt = performance.now();
  const snapshot = await accessSnapshot(app);
  timed('A snapshot', startedAt);
  await app.close();
  return snapshot;
}

console.log('| Work | Seconds |\n|---|---|');
const [before, after] = [await snapshotWith(rolesWith(0)), await snapshotWith(rolesWith(1))];
const others = {
  'A diff with no change': structuredClone(before),
  'A diff in which every role has other permissions': after,
};
for (const [title, other] of Object.entries(others)) {
  const startedAt = performance.now();
  const changes = diffAccess(before, other);
  const unknown = changes.filter(({ change }) => change === 'unknown');
  timed(`${title} (${changes.length} changes, ${unknown.length} unknown)`, startedAt);
}
