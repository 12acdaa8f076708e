import { timingSafeEqual } from 'node:crypto';
import { BadRequestException, ForbiddenException, NotFoundException } from '@nestjs/common';
import {
  currentEnvironment,
  digest,
  formsOfSecret,
  kind,
  listOf,
  withoutStack,
  type BootContext,
  type DiscoveredEndpoint,
  type LibGuardStep,
} from '../../core/src/index.js';
import {
  headerOptions,
  ONLY_IN_ENVIRONMENT,
  REQUIRE_HEADER,
  REQUIRE_HTTPS,
  type HeaderRule,
  type HeaderTest,
} from './marks.js';

function planEnvironment(endpoint: DiscoveredEndpoint, boot: BootContext): LibGuardStep[] {
  const lists = endpoint.marksByLevel<string | string[]>(ONLY_IN_ENVIRONMENT);
  boot.read(
    kind.oneOrMore(kind.exactName),
    endpoint.marks<string>(ONLY_IN_ENVIRONMENT),
    'environment',
  );
  const unmet = lists.find(
    (list) => list !== undefined && !listOf(list).includes(currentEnvironment()),
  );
  if (unmet === undefined) return [];
  return [
    {
      stage: 'environment',
      hides: true,
      name: `only in ${listOf(unmet).join(', ')}`,
      run({ method, url, path }) {
        throw withoutStack(
          () =>
            new NotFoundException(`Cannot ${method} ${endpoint.transport === 'http' ? url : path}`),
        );
      },
    },
  ];
}

function predicateOf(test: HeaderTest | undefined): (value: string) => boolean {
  if (test === undefined) return () => true;
  if (test instanceof RegExp) return (value) => value.search(test) !== -1;
  // Only `true` passes. An async test gives a promise, which would otherwise count as true.
  if (typeof test === 'function') return (value) => (test(value) as unknown) === true;
  const forms = formsOfSecret(test).map((form) => Buffer.from(digest(form)));
  return (value) => forms.some((form) => timingSafeEqual(Buffer.from(digest(value)), form));
}

function planHeader(mark: string | HeaderRule, boot: BootContext): LibGuardStep {
  const rule = boot.read(headerOptions, typeof mark === 'string' ? { name: mark } : mark);
  if ('test' in rule && !rule.test) {
    boot.invalid(
      `the test of @RequireHeader('${rule.name}') is empty.`,
      'Give it a value, or leave the argument out.',
    );
  }
  const passes = predicateOf(rule.test);
  return {
    stage: 'beforeAuth',
    name: `header ${rule.name}`,
    refusesWith: 400,
    // A fixed value may be a secret.
    test: typeof rule.test === 'string' ? 'a value' : rule.test,
    run(exchange) {
      const value = exchange.header(rule.name);
      if (!value || !passes(value))
        throw withoutStack(
          () => new BadRequestException(`The ${rule.name} header is missing or not valid`),
        );
    },
  };
}

const HTTPS: LibGuardStep = {
  stage: 'beforeAuth',
  name: 'https',
  refusesWith: 403,
  run(exchange) {
    if (!exchange.secure) throw withoutStack(() => new ForbiddenException('HTTPS is required'));
  },
};

export function planPreChecks(endpoint: DiscoveredEndpoint, boot: BootContext): LibGuardStep[] {
  return [
    ...(endpoint.isMarked(ONLY_IN_ENVIRONMENT) ? planEnvironment(endpoint, boot) : []),
    ...(endpoint.marks(REQUIRE_HTTPS).some(Boolean) ? [HTTPS] : []),
    ...endpoint.marks<string | HeaderRule>(REQUIRE_HEADER).map((mark) => planHeader(mark, boot)),
  ];
}
