import { readFileSync, writeFileSync } from 'node:fs';
import {
  accessMatrix,
  accessSnapshot,
  callAs,
  checkTenantIsolation,
  diffAccess,
  formatAccessDiff,
} from 'nest-gatehouse/testing';
import { describe, expect, it } from 'vitest';
import { adapters } from '../support/app.js';
import { mutatedSample, startSample } from '../support/sample.js';

const FILE = 'sample-app/access.json';
const committed = () => JSON.parse(readFileSync(FILE, 'utf8'));

const MISTAKES = {
  "a list's filter is dropped": [
    'teams/notes.ts',
    'return this.rows.filter((note) => note.team === team);',
    'return this.rows;',
  ],
  "a query's filter is dropped": [
    'missions/missions.controller.ts',
    'find(readable)',
    'find(true)',
  ],
  'a loader loses its tenant': ['teams/notes.ts', ' && note.team === tenant', ''],
  'an owner check is inverted': [
    'missions/mission.ts',
    "owner: fromCaller('id')",
    "owner: { not: fromCaller('id') }",
  ],
};
const startWith = async (mistake) =>
  startSample('fastify', {}, await mutatedSample(MISTAKES[mistake]));

/** Each team gets a member with a private mission, which the team watches. */
async function checkIsolation({ app, post }) {
  async function teamOf(team, noteId, note) {
    const caller = { id: `lead-of-${team}`, roles: ['crew'], tenantRoles: ['operator'] };
    const name = `Secret flight of ${team}`;
    const { id } = (await post('/api/missions', callAs(app, caller), { name })).body;
    await post(`/api/teams/${team}/watchlist`, callAs(app, caller), { missionId: id });
    return { caller, ids: { noteId, 'missions/:id': id, missionId: id }, markers: [note, name] };
  }
  return checkTenantIsolation(app, {
    tenants: {
      red: await teamOf('red', 1, 'Check the relay'),
      blue: await teamOf('blue', 2, 'The lander needs'),
    },
    requests: {
      'POST /api/missions': () => ({ body: { name: 'Another flight' } }),
      'NotesController.add': () => ({ body: { text: 'Another note' } }),
    },
    except: [
      // These have no team's data.
      ...['home', 'loginForm', 'login', 'logout', 'denied'].map((it) => `PagesController.${it}`),
      'GET /api/me',
      'LaunchesGateway.handleConnection',
      // These are for commanders, who may see every mission.
      'LaunchesGateway.hold',
      'MissionsController.launch',
      'OperationsController.logBodies',
    ],
  });
}

const problemsOf = async (sample) =>
  (await checkIsolation(sample).then(() => '', String))
    .split('\n')
    .filter((it) => /^(- | {2})/.test(it));

describe.each(adapters)('the sample app on %s', (adapter) => {
  it('lets in nobody whom its committed snapshot does not', async () => {
    const { app } = await startSample(adapter);
    const now = await accessSnapshot(app);
    if (process.env.UPDATE_ACCESS) writeFileSync(FILE, `${JSON.stringify(now, null, 2)}\n`);
    const changes = diffAccess(committed(), now);
    expect(changes, formatAccessDiff(changes)).toEqual([]);
  });

  it('keeps its teams apart', async () => {
    expect(await checkIsolation(await startSample(adapter))).toEqual([
      'GET /api/missions (MissionsController.list)',
      'POST /api/missions (MissionsController.create)',
      'GET /api/missions/:id (MissionsController.show)',
      'GET /api/teams/:team/notes (NotesController.list)',
      'POST /api/teams/:team/notes (NotesController.add)',
      'DELETE /api/teams/:team/notes/:noteId (NotesController.remove)',
      'GET /api/teams/:team/notes/:noteId (NotesController.show)',
      'GET /api/teams/:team/watchlist (WatchlistController.list)',
      'POST /api/teams/:team/watchlist (WatchlistController.add)',
    ]);
  });
});

describe('a copy of the sample with a mistake', () => {
  it("shows the leak where a list's filter is dropped", async () => {
    expect((await problemsOf(await startWith("a list's filter is dropped"))).slice(0, 2)).toEqual([
      '- leak: GET /api/teams/:team/notes (NotesController.list)',
      '  A member of "red" sent GET /api/teams/red/notes and got 200, with "The lander needs" of "blue".',
    ]);
  });

  it("shows the leak where a query's filter is dropped", async () => {
    expect((await problemsOf(await startWith("a query's filter is dropped"))).slice(0, 2)).toEqual([
      '- leak: GET /api/missions (MissionsController.list)',
      '  A member of "red" sent GET /api/missions and got 200, with "Secret flight of blue" of "blue".',
    ]);
  });

  it('shows the leak and the foreign write where a loader loses its tenant', async () => {
    const sample = await startWith('a loader loses its tenant');
    const changes = diffAccess(committed(), await accessSnapshot(sample.app));
    expect(changes.map(({ change, reasons }) => [change, ...reasons])).toEqual(
      Array(2).fill(['unknown', 'The loader Notes(noteId) has changed.']),
    );
    expect((await problemsOf(sample)).slice(0, 4)).toEqual([
      '- leak: GET /api/teams/:team/notes/:noteId (NotesController.show)',
      '  A member of "red" sent GET /api/teams/red/notes/2 and got 200, with "The lander needs" of "blue".',
      '- foreign write: DELETE /api/teams/:team/notes/:noteId (NotesController.remove)',
      '  A member of "red" sent DELETE /api/teams/red/notes/2 and got 204, and has changed GET /api/teams/:team/notes (NotesController.list) for "blue".',
    ]);
  });

  it('shows who newly gets in where an owner check is inverted, though a matrix has the same outcomes', async () => {
    const [sound, broken] = [
      await startSample('fastify'),
      await startWith('an owner check is inverted'),
    ];
    const outcomesOf = async ({ app }) =>
      Object.values(await accessMatrix(app, { crew: { id: 'c', roles: ['crew'] } })).map(
        ({ crew }) => String(crew).split(':')[0],
      );
    expect(await outcomesOf(broken)).toEqual(await outcomesOf(sound));

    expect(diffAccess(committed(), await accessSnapshot(broken.app))).toMatchObject([
      {
        endpoint: 'GET /api/missions/:id (MissionsController.show)',
        change: 'different',
        example: { id: 'user-1' },
        record: { owner: 'user-2', isPublic: false },
      },
      {
        endpoint: 'POST /api/teams/:team/watchlist (WatchlistController.add)',
        change: 'different',
      },
    ]);
  });

  it('gives the report that the README shows', async () => {
    const modules = await mutatedSample(
      [
        'auth/roles.ts',
        "['watchlist:read', 'note:read']",
        "['watchlist:read', 'note:read', 'note:write']",
      ],
      ['missions/missions.controller.ts', 'Catalog, { policy: canReadMission }', 'Catalog'],
    );
    const { app } = await startSample('fastify', {}, modules);
    const report = formatAccessDiff(diffAccess(committed(), await accessSnapshot(app)));
    expect(readFileSync('README.md', 'utf8')).toContain(report);
  });
});
