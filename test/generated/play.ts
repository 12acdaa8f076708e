import { accessMatrix, accessSnapshot, diffAccess, formatAccessDiff } from 'nest-gatehouse/testing';
import { vi } from 'vitest';
import { advance } from '../support/app.js';
import { deploy } from './deployment.js';
import { FIRST_REQUEST } from './draw.js';
import { needsForget, needsForgetOnEveryInstance } from './forgetting.js';
import { answerOf, callerOf, isOverRate } from './model.js';
import { print } from './print.js';
import { PROMISES } from './promises.js';
import { applyChange, newWorld } from './world.js';

/** The matrix has one list of tenant roles for a caller, so it says nothing of a request that names two tenants. */
async function matrixCellOf(nest, caller, request) {
  if (request.header !== request.param || request.host !== request.param) return undefined;
  const persona = caller && {
    id: caller.id,
    roles: caller.roles,
    scopes: caller.hasScope ? ['launch'] : [],
    claims: { org: caller.tenantClaim },
    tenantRoles: caller.tenantRoles[request.param],
    tenantPermissions: caller.tenantPermissions[request.param],
    limitTo: caller.limitTo,
  };
  const matrix = await accessMatrix(nest, { persona: persona ?? null });
  return Object.entries(matrix).find(([name]) => name.endsWith(`(Route${request.route}.handle)`))[1]
    .persona;
}

/** The model says whether a caller is refused, and not whether they are told how to get in. */
function withPlainRefusal(answer, route, caller, expected) {
  const has = (clause) => JSON.stringify(route).includes(`"${clause}":`);
  if (caller && answer.status === 401 && has('freshSignIn')) return { ...answer, status: 403 };
  const isAskedForScope = route.transport === 'mcp' && answer.status === 403 && has('scope');
  return isAskedForScope && expected.status === 404 ? { ...answer, status: 404 } : answer;
}

/** One run of steps against an app, its twin and the model. */
class Run {
  request = FIRST_REQUEST;
  counts = new Map();
  countsAreLost = false;
  oldestData = 1;

  constructor(app, world, real, twin, tally) {
    Object.assign(this, { app, world, real, twin, tally });
  }

  async take(step) {
    const { app, world } = this;
    const both = (work) => Promise.all([this.real, this.twin].map(work));
    if (step.request) await this.check(this.next(step.request));
    else if (step.together) {
      // Which of several requests a rate limit refuses is a matter of chance.
      const requests = step.together.map((it) => this.next(it));
      const unlimited = requests.filter(({ route }) => !app.routes[route].rate);
      const results = await Promise.allSettled(unlimited.map((it) => this.check(it)));
      for (const result of results) if (result.status === 'rejected') throw result.reason;
    } else if (step.change) {
      applyChange(world, step.change);
      if (step.forget || needsForget(app, step.change))
        await this.real.forget(
          step.forgetsTenant && step.change.in ? { tenant: step.change.in } : step.change.of,
          needsForgetOnEveryInstance(app),
        );
    } else if (step.newData) {
      world.dataVersion++;
      if (step.evict) await this.real.evict().then(() => (this.oldestData = world.dataVersion));
    } else if (step.waitPastTtl) advance(61_000);
    else if ('databaseIsDown' in step) world.isDown = step.databaseIsDown;
    else if ('auditIsDown' in step) world.isAuditDown = step.auditIsDown;
    else {
      this.countsAreLost ||= step.storeIsDown && Boolean(app.store);
      await both((it) => it.setStoreDown(step.storeIsDown));
    }
    await both((it) => it.idle());
  }

  next(difference) {
    const request = { ...this.request, ...difference };
    return (this.request = { ...request, route: request.route % this.app.routes.length });
  }

  async check(request) {
    const route = this.app.routes[request.route];
    if (this.world.isAuditDown && this.app.audit === 'required')
      return this.checkUnrecorded(route, request);
    const { auditLog, isAuditDown } = this.world;
    const earlierEntries = auditLog.length;
    const caller = callerOf(this.app, this.world, request);
    const expected = answerOf(route, caller, request);
    const [answer, twin] = await Promise.all(
      [this.real, this.twin].map(async (it) =>
        withPlainRefusal(await it.send(request), route, caller, expected),
      ),
    );
    const seen = {
      route,
      answer,
      twin,
      expected,
      cell: await matrixCellOf(this.real.nest, caller, request),
      isOverRate: isOverRate(this.counts, route, caller, request, answer.status),
      countsAreLost: this.countsAreLost,
      isDataDown: this.world.isDown,
      oldestData: this.oldestData,
      caller,
      entries:
        this.app.audit &&
        !isAuditDown &&
        auditLog
          .slice(earlierEntries)
          .filter((it) => it.endpoint === `Route${request.route}.handle`),
    };
    this.tally.requests++;
    if (answer.status === 200) this.tally.admitted++;
    if (/; hit/.test(answer.cacheStatus)) this.tally.hits++;

    const broken = Object.entries(PROMISES).flatMap(([promise, test]) => {
      const how = test(seen);
      return how ? [`Not true that ${promise}: ${how}.`] : [];
    });
    if (broken.length > 0)
      throw new Error(
        [`The request ${print(request)}`, `got ${print(answer)}`, ...broken].join('\n'),
      );
  }

  /** An open route decides nothing at its door, and the model does not say what a rate counts here. */
  async checkUnrecorded(route, request) {
    if (route.anonymous || route.rate) return;
    const answer = await this.real.send(request);
    if (answer.status < 400 || answer.markers.length > 0)
      throw new Error(
        `The request ${print(request)} could not be recorded, but got ${print(answer)}`,
      );
  }
}

/** Caches and shadows change nobody's access. The diff cannot know that of a scheme's own cache, or of a key of the app's. */
async function checkSameAccess(...deployments) {
  const snapshots = await Promise.all(deployments.map(({ nest }) => accessSnapshot(nest)));
  const changes = diffAccess(...snapshots).filter(
    (it) =>
      'example' in it ||
      it.reasons.some((reason) => !/of the scheme|key of a cacheFor/.test(reason)),
  );
  if (changes.length > 0)
    throw new Error(`The app differs from its twin.\n${formatAccessDiff(changes)}`);
}

/** Throws at the first broken promise. It adds to the counts of `tally`. */
export async function play({ app, steps }, redis, tally) {
  const world = newWorld();
  const deployments = [];
  try {
    for (const caches of [true, false])
      deployments.push(await deploy(app, { world, redis, caches }));
    await checkSameAccess(...deployments);
    const run = new Run(app, world, ...deployments, tally);
    for (const step of steps) await run.take(step);
    tally.apps++;
  } finally {
    vi.useRealTimers();
    for (const deployment of deployments) await deployment.close();
  }
}
