import { RouteParamtypes } from '@nestjs/common/enums/route-paramtypes.enum.js';
import { NEST } from './metadata.js';

/** A part of the request that a handler takes: one `name` of it, or else all of it. */
export interface DeclaredInput {
  readonly part: 'query' | 'body' | 'headers';
  readonly name: string | undefined;
}

const PARTS = new Map<number, readonly DeclaredInput['part'][]>([
  [RouteParamtypes.REQUEST, ['query', 'body']],
  [RouteParamtypes.QUERY, ['query']],
  [RouteParamtypes.BODY, ['body']],
  [RouteParamtypes.HEADERS, ['headers']],
]);

/** What `@Query()`, `@Body()`, `@Headers()` and `@Req()` give a handler. Nest keeps them under `<type>:<index>`. */
export function declaredInputsOf(endpoint: {
  controller: object;
  handler: string;
}): DeclaredInput[] {
  const all: unknown = Reflect.getMetadata(
    NEST.routeArguments,
    endpoint.controller,
    endpoint.handler,
  );
  return Object.entries((all ?? {}) as Record<string, { data?: unknown }>).flatMap(
    ([key, { data }]) =>
      (PARTS.get(Number(key.split(':')[0])) ?? []).map((part) => ({
        part,
        name: typeof data !== 'string' ? undefined : part === 'headers' ? data.toLowerCase() : data,
      })),
  );
}
