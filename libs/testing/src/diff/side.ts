import {
  capsOf,
  every,
  some,
  type Cap,
  type PlaceData,
  type PolicyData,
  type Rule,
  type RuleShape,
} from '../../../access/src/index.js';
import { NONE } from '../../../core/src/index.js';
import type { EndpointData, SnapshotData } from '../snapshot/format.js';

/** A clause, with the nearest `in()` around it. `member` and `belongs` are the two things that `in()` itself asks for. */
export interface Leaf {
  readonly data: Exclude<PolicyData, 'anyone' | 'nobody'> | 'member' | 'belongs';
  readonly place: PlaceData | undefined;
}

/** The checks that one call passes, from the first to the endpoint's own, each with the schemes that identify its caller. */
export type Way = readonly { readonly data: EndpointData; readonly schemes: readonly string[] }[];

const cannotRun = (): never => {
  throw new Error('A rule from a snapshot has only a shape');
};

const ruleOfShape = (shape: RuleShape, description = ''): Rule => ({
  description,
  shape,
  scopes: NONE,
  tenants: NONE,
  evaluate: cannotRun,
});

/** One snapshot. Its policies become rules again, so that callers with `limitTo` are capped by the code that caps requests. */
export class Side {
  private readonly leaves = new WeakMap<Rule, Leaf>();
  private readonly named = new Map<string, Rule | undefined>();
  private readonly steps = new Map<EndpointData, readonly (readonly Rule[])[]>();
  private readonly caps = new Map<EndpointData, readonly Cap[]>();
  /** For `role x` and `permission y`: the roles that have it, with the least mighty first. */
  private readonly holders = new Map<string, string[]>();

  constructor(readonly data: SnapshotData) {
    const roles = new Map(Object.entries(data.roles));
    const gifts = [...roles.keys()].map((name) => {
      const reached = new Set([name]);
      // The set grows while it is walked.
      for (const role of reached)
        for (const it of roles.get(role)?.includes ?? NONE) reached.add(it);
      const permissions = new Set([...reached].flatMap((it) => roles.get(it)?.permissions ?? NONE));
      const all = [...reached]
        .map((it) => `role ${it}`)
        .concat([...permissions].map((it) => `permission ${it}`));
      return { name, all };
    });
    for (const { name, all } of gifts.toSorted((a, b) => a.all.length - b.all.length))
      for (const it of all) (this.holders.get(it) ?? this.holders.set(it, []).get(it)!).push(name);
  }

  holdersOf(kind: 'role' | 'permission', name: string): readonly string[] {
    return this.holders.get(`${kind} ${name}`) ?? (kind === 'role' ? [name] : NONE);
  }

  /** It is unset for a rule that refuses everyone. */
  leafOf(rule: Rule): Leaf | undefined {
    return this.leaves.get(rule);
  }

  /** The rules of the endpoint's marks, and then those of each of its resources. */
  stepsOf(endpoint: EndpointData): readonly (readonly Rule[])[] {
    const { policies = NONE, resources = NONE } = endpoint;
    if (!this.steps.has(endpoint)) {
      const all = [policies, ...resources.map(({ policy }) => (policy ? [policy] : NONE))];
      this.steps.set(
        endpoint,
        all.map((step) => step.map((it) => this.ruleOf(it, undefined))),
      );
    }
    return this.steps.get(endpoint)!;
  }

  capsOf(endpoint: EndpointData): readonly Cap[] {
    if (!this.caps.has(endpoint)) this.caps.set(endpoint, capsOf(this.stepsOf(endpoint)));
    return this.caps.get(endpoint)!;
  }

  waysTo(endpoint: EndpointData): Way[] {
    const { endpoints } = this.data;
    const direct = (own: EndpointData): Way =>
      [...(own.behind ?? NONE).map((label) => endpoints[label]!), own].map((data) => ({
        data,
        schemes: data.schemes ?? NONE,
      }));
    if (!endpoint.carriedBy) return [direct(endpoint)];
    return endpoint.carriedBy.map((label) => {
      const way = direct(endpoints[label]!);
      const giver = endpoint.inheritsCaller && way.findLast(({ data }) => data.schemes);
      const schemes = [
        ...new Set([...(giver ? giver.schemes : NONE), ...(endpoint.schemes ?? NONE)]),
      ];
      return [...way, { data: endpoint, schemes }];
    });
  }

  private ruleOf(data: PolicyData, place: PlaceData | undefined): Rule {
    const leaf = (own: Leaf['data'], shape: RuleShape, at = place) => {
      const rule = ruleOfShape(shape);
      this.leaves.set(rule, { data: own, place: at });
      return rule;
    };
    const ofCaller = { kind: 'caller', holdsFor: () => undefined } as const;
    if (data === 'anyone') return every([]);
    if (data === 'nobody') return ruleOfShape(ofCaller);
    if (data === 'signed in') return leaf(data, ofCaller);

    if ('policy' in data) return this.namedRule(data.policy, place);
    if ('anyOf' in data) return some(data.anyOf.map((it) => this.ruleOf(it, place)));
    if ('allOf' in data) return every(data.allOf.map((it) => this.ruleOf(it, place)));
    if ('cacheKey' in data)
      return every([
        leaf(data, { kind: 'judged', isAboutTenant: true }),
        this.ruleOf(data.asks, place),
      ]);
    if ('asks' in data) {
      const { asks, ...own } = data;
      return every([
        leaf('belongs', { kind: 'judged', isAboutTenant: true }, own),
        leaf('member', { ...ofCaller, isInTenant: true }, own),
        this.ruleOf(asks, own),
      ]);
    }
    const isInTenant = place !== undefined;
    if ('role' in data) return leaf(data, { ...ofCaller, roles: data.role, isInTenant });
    if ('permission' in data)
      return leaf(data, { ...ofCaller, permissions: data.permission, isInTenant });
    return leaf(data, 'match' in data || 'check' in data ? { kind: 'judged' } : ofCaller);
  }

  private namedRule(name: string, place: PlaceData | undefined): Rule {
    const key = JSON.stringify([name, place]);
    if (!this.named.has(key)) {
      this.named.set(key, undefined);
      const body = this.ruleOf(this.data.policies[name]!, place);
      const shape = {
        kind: 'policy',
        name,
        body,
        clauses: NONE,
        needsCaller: false,
        phrase: String,
      } as const;
      this.named.set(key, ruleOfShape(shape, name));
    }
    const rule = this.named.get(key);
    if (!rule) throw new TypeError(`A snapshot is damaged: its policy "${name}" refers to itself.`);
    return rule;
  }
}
