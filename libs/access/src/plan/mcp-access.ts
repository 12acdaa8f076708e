// What can be said of an MCP call at the HTTP request that carries it. The call itself is still decided at its handler.
import {
  isRecord,
  listOf,
  NONE,
  type Endpoint,
  type ExchangeBase,
} from '../../../core/src/index.js';
import type { Failure } from '../contracts/decision.js';
import type { Authorizer } from '../rules/authorizer.js';
import { limitsOf } from '../rules/caps/caps.js';
import { partsOf, type Rule } from '../rules/rule.js';
import type { EndpointAccess } from './access.planner.js';

/** The scopes that a caller lacks for the nearest way in. It is `undefined` if scopes would not help. */
type Lack = readonly string[] | undefined;

const KINDS = new Map<unknown, string>([
  ['tools/call', 'tool'],
  ['prompts/get', 'prompt'],
]);
const MAX_MESSAGES = 100;

const together = (all: readonly Lack[]): Lack =>
  all.includes(undefined) ? undefined : [...new Set(all.flatMap((it) => it!))];
const nearest = (all: readonly Lack[]): Lack =>
  all.filter((it) => it !== undefined).toSorted((a, b) => a.length - b.length)[0];

export class McpAccess {
  /** Two servers of one app may each have a tool of one name. */
  private readonly byPath = new Map<string, EndpointAccess[]>();

  constructor(
    byEndpoint: ReadonlyMap<Endpoint, EndpointAccess>,
    isMcp: (endpoint: Endpoint) => boolean,
    private readonly authorizer: Authorizer,
  ) {
    for (const [endpoint, access] of byEndpoint)
      for (const { path } of isMcp(endpoint) ? endpoint.routes : NONE)
        this.byPath.set(path, [...(this.byPath.get(path) ?? []), access]);
  }

  /** A tool's own refusal comes too late for the status of the response, which is what makes a client ask for a scope. */
  async failureOf(carrier: ExchangeBase): Promise<Failure | undefined> {
    const paths = listOf(await carrier.readBody())
      .slice(0, MAX_MESSAGES)
      .flatMap((message) => {
        const { method, params } = isRecord(message) ? message : ({} as Record<string, unknown>);
        const name = isRecord(params) && params.name;
        return KINDS.has(method) && typeof name === 'string' ? `${KINDS.get(method)}/${name}` : [];
      });
    for (const path of new Set(paths)) {
      const scopes = await this.lackAt(path, carrier);
      if (!scopes?.length) continue;
      const reason = {
        policy: path,
        requirement: `scope ${scopes.join('+')}`,
        reason: 'the caller lacks a scope',
      };
      return { reasons: [reason], scopes };
    }
    return undefined;
  }

  async callableAmong(tools: readonly string[], carrier: ExchangeBase): Promise<string[]> {
    const lacks = await Promise.all(tools.map((name) => this.lackAt(`tool/${name}`, carrier)));
    return tools.filter((_, index) => lacks[index]?.length === 0);
  }

  private async lackAt(path: string, carrier: ExchangeBase): Promise<Lack> {
    const candidates = this.byPath.get(path);
    return candidates
      ? nearest(await Promise.all(candidates.map((it) => this.lackFor(it, carrier))))
      : NONE;
  }

  private async lackFor(access: EndpointAccess, carrier: ExchangeBase): Promise<Lack> {
    // It has a caller of its own.
    if (access.namesSchemes) return NONE;
    const limits = limitsOf(carrier.principal);
    let met = 0;
    const rules = [access, ...access.resources].flatMap(({ rule }, index) => {
      const cap = rule && limits ? access.caps()[index] : undefined;
      const capped = cap?.ruleFor(limits, met) ?? rule;
      met |= cap?.meets ?? 0;
      return capped ?? [];
    });
    const known = new Map<Rule, Promise<Lack>>();
    const lackOf = (rule: Rule): Promise<Lack> => {
      if (!known.has(rule)) known.set(rule, workOut(rule));
      return known.get(rule)!;
    };
    const workOut = async (rule: Rule): Promise<Lack> => {
      const { shape } = rule;
      if (shape.kind === 'judged') return NONE;
      if (shape.kind !== 'caller')
        return (shape.kind === 'some' ? nearest : together)(
          await Promise.all(partsOf(rule).map(lackOf)),
        );
      // The tenant is in the tool's arguments, or in its record.
      const isOpen = shape.signIn ?? (shape.isInTenant && rule.tenants.every((it) => it.param));
      if (isOpen) return carrier.principal && NONE;
      const failure = await this.authorizer.tryClause(rule, carrier);
      return !failure || failure.errored ? NONE : failure.scopes;
    };
    return together(await Promise.all(rules.map(lackOf)));
  }
}
