import { HttpException, NotFoundException } from '@nestjs/common';
import {
  andThen,
  outcomeOfLookUp,
  outcomeOfStatus,
  TimeLimitError,
  within,
  withoutStack,
  type Awaitable,
  type BootContext,
  type BoundHook,
  type DiscoveredEndpoint,
  type Exchange,
  type ExchangeBase,
  type LibGuardStep,
} from '../../../core/src/index.js';
import type { ResourceMark } from '../contracts/marks.js';
import { loadedResources } from '../contracts/parameters.js';
import { policy } from '../contracts/policy.js';
import { MissingTenantError, PolicyMistake } from '../contracts/tenant-errors.js';
import type { RefusalStyle } from '../refusal/denial.js';
import type { Refuser } from '../refusal/refuser.js';
import type { Authorizer } from '../rules/authorizer.js';
import type { Cap } from '../rules/caps/caps.js';
import { predict, tenantsOfStep, type Rule } from '../rules/rule.js';
import { nextOf } from '../rules/shadow-rule.js';
import { checkTenantSources } from '../rules/tenants/tenant-source.js';
import { idReaderOf } from './resource-id.js';

export interface ResourcePlan {
  readonly step: LibGuardStep;
  readonly rule: Rule | undefined;
  readonly hide: boolean;
  readonly loader: object;
  /** Where the request names the resource, such as `id` or `body pageId`. */
  readonly idPlace: string;
  /** The query parameter or the field of the body that names the resource, if the path does not. */
  readonly query: string | undefined;
  readonly body: string | undefined;
}

export type OnNotFound = BoundHook<[Exchange, { id: string; loader: unknown }], void>;

interface Tools {
  readonly authorizer: Authorizer;
  readonly refuser: Refuser;
  readonly style: RefusalStyle;
  readonly onNotFound: OnNotFound | undefined;
  readonly timeout: number;
  readonly capOf: () => Cap;
  /** The rules of the steps before this one. */
  readonly earlier: readonly (Rule | undefined)[];
}

const ANYONE = policy().allowGuests();

export function planResource(
  mark: ResourceMark,
  endpoint: DiscoveredEndpoint,
  boot: BootContext,
  tools: Tools,
): ResourcePlan {
  const { authorizer, refuser, style, onNotFound, timeout, capOf } = tools;
  const { loader, hide = false } = mark;
  const idReader = idReaderOf(mark, endpoint, boot);
  const load = boot.hook(loader, 'load');
  const rule = 'policy' in mark ? authorizer.compile(mark.policy!, boot) : undefined;
  const needsCaller = rule !== undefined && predict(rule) === false;
  if (rule) checkTenantSources([...rule.tenants, ...nextOf(rule).tenants], endpoint, boot);

  // The audit trail names it where a mark with no policy refuses another tenant's record.
  const ownRule = rule ?? authorizer.compile(ANYONE, boot);

  const compareConfinement = authorizer.watchConfinement(rule, tools.earlier);

  const loadInTime = async (exchange: ExchangeBase, id: string) => {
    try {
      return await within(timeout, load(exchange, id, exchange));
    } catch (error) {
      if (error instanceof TimeLimitError) {
        const reason = { policy: name, requirement: 'load', reason: error.message };
        throw refuser.failed(exchange, { reasons: [reason], errored: true, cause: error });
      }
      // Otherwise the loader's own 404 would tell a missing resource from a hidden one.
      if (onNotFound && error instanceof HttpException && error.getStatus() === 404)
        return undefined;
      exchange.outcome.noteError(error, outcomeOfLookUp(error));
      throw error;
    }
  };

  const answerNotFound = async (exchange: ExchangeBase, id: string): Promise<void> => {
    await onNotFound?.(exchange, exchange, { id, loader });
    if (!exchange.answered) throw withoutStack(() => new NotFoundException());
  };

  const answerForeign = async (exchange: ExchangeBase, id: string, record: unknown) => {
    const reason = 'the record belongs to another tenant';
    const failure = (await authorizer.recordRefusal(ownRule, record, exchange, {
      reasons: [{ policy: name, requirement: 'the tenant', reason }],
    }))!;
    if (failure.errored) throw refuser.failed(exchange, failure);
    compareConfinement?.(record, exchange, failure);
    refuser.deny(exchange, 404, failure);
    return answerNotFound(exchange, id);
  };

  // A guest is refused before the resource is loaded, and so learns nothing about what exists.
  const run = (exchange: ExchangeBase): Awaitable<void> =>
    needsCaller && !exchange.principal
      ? andThen(authorizer.decideForStep(rule, capOf, undefined, exchange), (failure) =>
          refuser.refuse(exchange, style, rule.description, failure ?? { reasons: [] }),
        )
      : loadAndCheck(exchange);

  const loadAndCheck = async (exchange: ExchangeBase): Promise<void> => {
    const id = await idReader.read(exchange);

    const loaded = loadedResources.get(exchange) ?? loadedResources.set(exchange, []);
    const value =
      loaded.find((it) => it.loader === loader && it.id === id)?.value ??
      (await loadInTime(exchange, id));
    if (value === undefined || value === null || value === false) {
      exchange.outcome.decide(outcomeOfStatus(404, ['Not Found']));
      return answerNotFound(exchange, id);
    }
    if (authorizer.isForeignToCall(rule, value, exchange))
      return answerForeign(exchange, id, value);
    loaded.push({ loader, id, value });

    const failure = rule && (await authorizer.decideForStep(rule, capOf, value, exchange));
    if (!failure) return compareConfinement?.(value, exchange, undefined);
    if (failure.cause instanceof PolicyMistake && !(failure.cause instanceof MissingTenantError))
      throw failure.cause;
    const isHidden =
      !failure.errored && (hide || (await authorizer.isForeignToRule(rule, value, exchange)));
    if (!isHidden) return refuser.refuse(exchange, style, rule.description, failure);
    refuser.deny(exchange, 404, failure);
    return answerNotFound(exchange, id);
  };

  const name = `resource ${loader?.name || 'loader'}(${idReader.description})${rule ? `: ${rule.description}` : ''}`;
  return {
    rule,
    hide,
    loader,
    idPlace: idReader.description,
    query: mark.query,
    body: mark.body,
    step: { stage: 'resource', name, span: 'resource', tenants: tenantsOfStep(rule), run },
  };
}
