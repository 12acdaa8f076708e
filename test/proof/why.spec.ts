import { UseGuards } from '@nestjs/common';
import {
  AccessModule,
  AllowAnonymous,
  anyOf,
  Authorize,
  fromCaller,
  InspectorModule,
  policy,
  protectPaths,
  RequireResource,
} from 'nest-gatehouse';
import { describe, expect, it } from 'vitest';
import { adapters, start } from '../support/app.js';
import { useBrowser } from '../support/browser.js';
import { chromiumPath } from '../support/programs.js';
import { routesOf } from '../support/routes.js';

const admin = policy().role('admin');
const canRead = anyOf(
  'boss',
  policy()
    .permission('read')
    .match({ owner: fromCaller('id') }),
);
class Firewall {
  canActivate = () => true;
}

function startInspector(adapter) {
  const spare = Array.from({ length: 12 }, (_, index) => [`spare${index}`, {}]);
  const roles = { admin: {}, reader: { permissions: ['read'] }, ...Object.fromEntries(spare) };
  const routes = routesOf({
    'a/:id': [AllowAnonymous(), RequireResource(() => ({}), { policy: canRead })],
    'b/fenced': [Authorize(policy().permission('read')), UseGuards(Firewall)],
    c: Authorize(policy().allowGuests().shadow(policy().claim('<img src=x>'))),
  });
  const imports = [
    AccessModule.forRoot({ roles, policies: { boss: admin } }),
    InspectorModule.forRoot({ path: '/gatehouse', policy: policy().allowGuests() }),
  ];
  return start(
    adapter,
    { imports, controllers: [routes] },
    { configure: (app) => protectPaths(app, '/b', admin) },
  );
}

/** A line for each part. A star marks those that decide. */
const linesOf = ({ text, answer, decides, parts }, indent = '') => [
  `${indent}${text}: ${answer}${decides ? ' *' : ''}`,
  ...parts.flatMap((it) => linesOf(it, `${indent}  `)),
];

describe.each(adapters)('the inspector on %s', (adapter) => {
  it('shows the policy as a tree, with the part that decides', async () => {
    const { get } = await startInspector(adapter);
    async function why(index, role) {
      const { outcome, tree } = (await get(`/gatehouse?why=${index}&as=role+${role}`)).body;
      return [outcome, ...tree.parts.flatMap((it) => linesOf(it))];
    }
    expect(await why(0, 'admin')).toEqual([
      'allowed',
      'on the record of id: met *',
      '  one of: met *',
      '    policy boss: met *',
      '      role admin: met *',
      '    all of: not met',
      '      permission read: not met',
      "      owner = the caller's id: depends",
    ]);
    expect((await why(0, 'reader')).filter((it) => it.endsWith('*')).at(-1)).toBe(
      "      owner = the caller's id: depends *",
    );
    expect(await why(2, 'reader')).toEqual([
      403,
      'protectPaths(/b): not met *',
      '  policy boss: not met *',
      '    role admin: not met *',
      'permission read: met',
      'Firewall: depends',
    ]);
  });

  it('gives the grid twelve roles at a time, as "View as" has them, and refuses any other place', async () => {
    const { get, status } = await startInspector(adapter);
    const [first, second] = [
      (await get('/gatehouse?grid=0')).body,
      (await get('/gatehouse?grid=12')).body,
    ];
    expect([first.length, second.length]).toEqual([12, 4]);
    expect(first[2]).toEqual({
      label: 'role admin',
      outcomes: (await get('/gatehouse?as=role+admin')).body,
    });
    for (const query of [
      'grid=16',
      'grid=-1',
      'grid=1&grid=2',
      'why=99&as=a+guest',
      'why=length&as=a+guest',
    ])
      expect(await status(`/gatehouse?${query}`), query).toBe(404);
  });
});

describe.skipIf(!chromiumPath)("the inspector's page in Chromium", () => {
  const open = useBrowser();

  it('turns the pages of the grid, and shows where a shadow differs', async () => {
    const { url, get } = await startInspector('express');
    const { page, problems } = await open(`${url}/gatehouse`);
    await page.getByText('Every role at every endpoint').click();
    await page.getByLabel('Roles in the grid').selectOption('From role spare8');
    await page.getByRole('columnheader', { name: 'role spare11' }).waitFor();
    await get('/c');
    await page.locator('#shadows', { hasText: '1 would be refused' }).waitFor();
    expect({
      shadow: await page.locator('#shadows small').first().textContent(),
      images: await page.locator('img').count(),
      problems,
    }).toEqual({ shadow: 'Shadow: claim <img src=x>', images: 0, problems: [] });
  });
});
