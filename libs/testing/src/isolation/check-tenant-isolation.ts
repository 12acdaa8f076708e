import type { INestApplication } from '@nestjs/common';
import { Client } from './client.js';
import { IsolationRun, type Problem } from './isolation-run.js';
import { tenantsOf, type IsolationOptions } from './options.js';
import { targetsOf, type Target } from './targets.js';

const WORST_FIRST: readonly Problem['kind'][] = [
  'leak',
  'foreign write',
  'not reached',
  'not covered',
];

/** A delete takes away what other routes need, and that of a parent takes away its children too. */
const rankOf = ({ method, path }: Target) =>
  method === 'DELETE' ? 1 + 1 / path.split('/').length : 0;

function messageOf(problems: readonly Problem[]): string {
  const lines = WORST_FIRST.flatMap((kind) =>
    problems
      .filter((it) => it.kind === kind)
      .map(({ label, text }) => `- ${kind}: ${label}\n  ${text}`),
  );
  const advice = problems.some(({ kind }) => kind.startsWith('not '))
    ? "\n\nGive such a route what it needs in ids or requests, or name it in except if it has no tenant's data."
    : '';
  return `The tenants could not be shown to be isolated.\n\n${lines.join('\n')}${advice}`;
}

/**
 * Calls every route as a member of one tenant with the ids of the other, in both directions. It rejects for a leak, a foreign
 * write, and each route that it could not cover. Otherwise it gives the routes that it has covered. It really writes and
 * deletes, so run it on test data.
 *
 * @example
 * await checkTenantIsolation(app, {
 *   tenants: {
 *     acme: { caller: { id: 'ann' }, ids: { noteId: 1 }, markers: ['Plan of Acme'] },
 *     globex: { caller: { id: 'bob' }, ids: { noteId: 2 }, markers: ['Plan of Globex'] },
 *   },
 *   except: ['GET /me'],
 * });
 */
export async function checkTenantIsolation(
  app: INestApplication,
  options: IsolationOptions,
): Promise<string[]> {
  if (process.env.NODE_ENV === 'production')
    throw new Error('checkTenantIsolation() does not work when NODE_ENV is production');
  const tenants = tenantsOf(options);
  const client = await Client.open(app, tenants);
  try {
    const { targets, uncovered } = await targetsOf(app, options, tenants);
    const run = new IsolationRun(client, tenants, options.reset);
    const writes = targets.filter((it) => !it.isRead).toSorted((a, b) => rankOf(a) - rankOf(b));
    for (const target of targets.filter((it) => it.isRead)) await run.checkRead(target);
    for (const target of writes) await run.probeWrite(target);
    for (const target of writes) await run.controlWrite(target);

    const problems = [
      ...run.problems,
      ...uncovered.map(([label, text]) => ({ label, kind: 'not covered' as const, text })),
    ];
    if (problems.length > 0) throw new Error(messageOf(problems));
    if (targets.length === 0) throw new Error('checkTenantIsolation() has found no route to call.');
    return [...new Set(targets.map((it) => it.label))];
  } finally {
    client.close();
  }
}
