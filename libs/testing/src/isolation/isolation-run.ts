import { inspect, isDeepStrictEqual } from 'node:util';
import { printable } from '../../../core/src/index.js';
import type { Client, Reply } from './client.js';
import type { IsolationOptions, Tenant } from './options.js';
import { probesOf, type Probe } from './probes.js';
import type { Target } from './targets.js';

export interface Problem {
  readonly label: string;
  readonly kind: 'leak' | 'foreign write' | 'not reached' | 'not covered';
  readonly text: string;
}

/** A route that shows a tenant its own markers, and so shows whether its records have changed. */
interface Window {
  readonly target: Target;
  /** Two reads give the same text. */
  readonly isSteady: boolean;
}

const HTML: Record<string, string> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  "'": '&#39;',
};

function markersIn({ body, headers }: Reply, { markers }: Tenant): string[] {
  const formsOf = (marker: string) => [
    marker,
    JSON.stringify(marker).slice(1, -1),
    marker.replace(/[&<>"']/g, (it) => HTML[it]!),
    encodeURIComponent(marker),
  ];
  return markers.filter((it) =>
    formsOf(it).some((form) => body.includes(form) || headers.includes(form)),
  );
}

/** Such an answer says nothing of whether the caller would have got in. */
const isInconclusive = ({ status }: Reply) => status === 0 || status === 429 || status >= 500;

/** Calls the routes, and notes what goes wrong. */
export class IsolationRun {
  readonly problems: Problem[] = [];
  private readonly directions: readonly (readonly [member: Tenant, other: Tenant])[];
  private readonly windows = new Map<Tenant, Window[]>();
  /** The writes that have accepted a foreign id, each with the story of one such request. */
  private readonly accepted = new Map<Target, string>();
  private readonly lastSeen = new Map<Tenant, Map<string, string>>();

  constructor(
    private readonly client: Client,
    [a, b]: readonly [Tenant, Tenant],
    private readonly reset: IsolationOptions['reset'],
  ) {
    this.directions = [
      [a, b],
      [b, a],
    ];
    for (const tenant of [a, b]) this.windows.set(tenant, []);
  }

  /** The rightful callers go first, which also fills the caches that a probe must not be served from. */
  async checkRead(target: Target): Promise<void> {
    for (const [member, other] of this.directions) {
      const reply = await this.control(target, member, other);
      if (markersIn(reply, member).length === 0)
        this.note(
          target,
          'not covered',
          `It shows "${member.name}" none of its markers, so a leak would go unseen.`,
        );
      else if (reply.isSuccess && !reply.isStream) {
        const again = await this.ownRequest(target, member, { skipsCache: true });
        this.windows.get(member)!.push({ target, isSteady: again.body === reply.body });
      }
    }
    for (const [member, other] of this.directions)
      for (const probe of probesOf(target, member, other))
        await this.probe(target, probe, member, other);
  }

  async probeWrite(target: Target): Promise<void> {
    for (const [member, other] of this.directions) {
      const probes = probesOf(target, member, other);
      const canSeeChanges = other.state !== undefined || this.windows.get(other)!.length > 0;
      if (!canSeeChanges && !probes.some((it) => it.isForeign))
        this.note(
          target,
          'not covered',
          `It takes no id, and nothing shows the records of "${other.name}". Give that tenant a state.`,
        );
      for (const probe of probes)
        await this.watchWrite(target, member, other, async () => {
          const reply = await this.probe(target, probe, member, other);
          if (reply.isSuccess && probe.isForeign)
            this.accepted.set(target, this.story(member, reply));
          return { reply, mustFail: probe.isForeign && !other.state };
        });
    }
  }

  async controlWrite(target: Target): Promise<void> {
    for (const [member, other] of this.directions)
      await this.watchWrite(target, member, other, async () => {
        // That a request has changed nothing shows nothing, if the rightful one changes nothing either.
        const story = member.state && this.accepted.get(target);
        const before = story && (await this.recordsOf(member));
        const reply = await this.control(target, member, other);
        if (before && isDeepStrictEqual(before, await this.recordsOf(member)))
          this.note(
            target,
            'not covered',
            `${story}. The rightful request changes nothing in the state either, so give it one that does.`,
          );
        return { reply, mustFail: false };
      });
  }

  private async watchWrite(
    target: Target,
    member: Tenant,
    other: Tenant,
    write: () => Promise<{ reply: Reply; mustFail: boolean }>,
  ): Promise<void> {
    const before = this.lastSeen.get(other) ?? (await this.recordsOf(other));
    const { reply, mustFail } = await write();
    const after = await this.recordsOf(other);
    const story = this.story(member, reply);
    const changed = [...after].find(([name, text]) => (before.get(name) ?? text) !== text);
    if (changed)
      this.note(
        target,
        'foreign write',
        `${story}, and has changed ${changed[0]} for "${other.name}".`,
      );
    else if (reply.isSuccess && mustFail)
      this.note(
        target,
        'foreign write',
        `${story}, though it names what belongs to "${other.name}". If it changes nothing, give that tenant a state.`,
      );

    // A write may have linked or copied a record of the other's into the member's own.
    for (const window of reply.isSuccess ? this.windows.get(member)! : []) {
      const [marker] = markersIn(
        await this.ownRequest(window.target, member, { skipsCache: true }),
        other,
      );
      const isKnown = this.problems.some(
        (it) => it.kind === 'leak' && it.label === window.target.label,
      );
      if (marker === undefined || isKnown) continue;
      this.note(
        target,
        'leak',
        `${story}. After that, ${window.target.label} shows them "${marker}".`,
      );
      this.windows.set(
        member,
        this.windows.get(member)!.filter((it) => it !== window),
      );
    }
    this.lastSeen.clear();
    if (this.reset) await this.reset();
    else this.lastSeen.set(other, after);
  }

  /** What can be seen of a tenant's records, by where it was seen. */
  private async recordsOf(tenant: Tenant): Promise<Map<string, string>> {
    if (tenant.state) {
      const whole = { depth: null, maxArrayLength: null, maxStringLength: null };
      return new Map([['the state', inspect(await tenant.state(), whole)]]);
    }
    const seen = new Map<string, string>();
    for (const { target, isSteady } of this.windows.get(tenant)!) {
      const reply = await this.ownRequest(target, tenant, { skipsCache: true });
      if (isInconclusive(reply))
        this.note(
          target,
          'not covered',
          `${this.story(tenant, reply)}, when it was read to see what a write had done.`,
        );
      else
        seen.set(
          target.label,
          isSteady && reply.isSuccess
            ? reply.body
            : String([reply.status, markersIn(reply, tenant)]),
        );
    }
    return seen;
  }

  private ownRequest(
    target: Target,
    member: Tenant,
    options?: { skipsCache: boolean },
  ): Promise<Reply> {
    return this.client.send(target, member, target.partsByTenant.get(member)!, options);
  }

  private async control(target: Target, member: Tenant, other: Tenant): Promise<Reply> {
    const reply = await this.ownRequest(target, member);
    this.noteLeak(target, reply, member, other);
    if (!reply.isSuccess)
      this.note(
        target,
        'not reached',
        `${this.story(member, reply)} for their own records: ${printable(reply.body, 200)}`,
      );
    else if (!target.isUnwatched && !reply.reached.includes(target.endpoint))
      this.note(
        target,
        'not reached',
        `${this.story(member, reply)}, but from something other than this handler.`,
      );
    return reply;
  }

  private async probe(
    target: Target,
    { parts, isForeign }: Probe,
    member: Tenant,
    other: Tenant,
  ): Promise<Reply> {
    const reply = await this.client.send(target, member, parts);
    this.noteLeak(target, reply, member, other);
    if (isForeign && isInconclusive(reply))
      this.note(target, 'not covered', `${this.story(member, reply)}, which is no refusal.`);
    return reply;
  }

  private noteLeak(target: Target, reply: Reply, member: Tenant, other: Tenant): void {
    const [marker] = markersIn(reply, other);
    if (marker !== undefined)
      this.note(
        target,
        'leak',
        `${this.story(member, reply)}, with "${marker}" of "${other.name}".`,
      );
  }

  private story(member: Tenant, { request, result }: Reply): string {
    return `A member of "${member.name}" sent ${printable(request, 1000)} and got ${result}`;
  }

  /** One problem of each kind is enough for a route, and one that was not reached is not covered either. */
  private note({ label }: Target, kind: Problem['kind'], text: string): void {
    const isKnown = (it: Problem) =>
      it.label === label && (it.kind === kind || kind === 'not covered');
    if (!this.problems.some(isKnown)) this.problems.push({ label, kind, text });
  }
}
