import {
  isRecord,
  kind,
  listOf,
  type Claims,
  type TokenIdentity,
} from '../../../core/src/index.js';

/** A claim's name, a dotted path such as `realm_access.roles`, several of those, or a function. */
export type ClaimSource = string | readonly string[] | ((claims: Claims) => unknown);

/** Where the parts of an identity are found among the claims. */
export interface ClaimMapping {
  /** The first that is there. @default ['sub', 'client_id'] */
  id?: ClaimSource;
  /** The first that is there. @default ['name', 'preferred_username'] */
  name?: ClaimSource;
  /** All are joined. Each is a list, or one role. @default 'roles' */
  roles?: ClaimSource;
  /** All are joined. Each is a list, or text with spaces between. @default ['scope', 'scp'] */
  scopes?: ClaimSource;
}

const claimSource = kind.orCode(kind.oneOrMore(kind.exactName));

export const claimMapping = kind.group<ClaimMapping>()({
  id: claimSource,
  name: claimSource,
  roles: claimSource,
  scopes: claimSource,
});

/** A name may itself hold dots, as a URL does. So at each level the longest name that exists wins. */
export function claimAt(claims: unknown, path: string): unknown {
  if (!isRecord(claims)) return undefined;
  if (Object.hasOwn(claims, path)) return claims[path];
  for (let dot = path.lastIndexOf('.'); dot > 0; dot = path.lastIndexOf('.', dot - 1)) {
    const name = path.slice(0, dot);
    if (Object.hasOwn(claims, name)) return claimAt(claims[name], path.slice(dot + 1));
  }
  return undefined;
}

function valuesAt(source: ClaimSource, claims: Claims): readonly unknown[] {
  return typeof source === 'function'
    ? listOf(source(claims))
    : listOf(source).map((path) => claimAt(claims, path));
}

function textOf(value: unknown): string | undefined {
  // JSON has rounded a larger number, so it may equal another user's id.
  if (typeof value === 'bigint' || Number.isSafeInteger(value)) return String(value);
  return typeof value === 'string' && value !== '' ? value : undefined;
}

/** The first value that is there decides. If it cannot be an id, a later one does not stand in for it. */
function idReaderOf(source: ClaimSource): (claims: Claims) => string | undefined {
  return (claims) => {
    const first = valuesAt(source, claims).find((it) => it !== undefined && it !== null);
    return textOf(listOf(first)[0]);
  };
}

function readerOf(source: ClaimSource): (claims: Claims) => string[] {
  return (claims) => {
    const texts: string[] = [];
    for (const value of valuesAt(source, claims)) {
      for (const it of listOf(value)) {
        if (typeof it === 'number' && !Number.isSafeInteger(it)) return texts;
        const text = textOf(it);
        if (text !== undefined) texts.push(text);
      }
    }
    return texts;
  };
}

/**
 * Gives the function that makes an identity of claims. That function gives `undefined` if the
 * claims have no id.
 */
export function identityMapper(
  mapping: ClaimMapping = {},
): (claims: Claims) => TokenIdentity | undefined {
  const id = idReaderOf(mapping.id ?? ['sub', 'client_id']);
  const name = readerOf(mapping.name ?? ['name', 'preferred_username']);
  const roles = readerOf(mapping.roles ?? 'roles');
  const scopes = readerOf(mapping.scopes ?? ['scope', 'scp']);
  // RFC 8693, section 4.1. An `act` within it names an earlier actor.
  const actorId = idReaderOf(['sub', 'client_id']);
  return (claims) => {
    const subject = id(claims);
    if (subject === undefined) return undefined;
    const actor = isRecord(claims.act) ? (actorId(claims.act) ?? 'unknown') : undefined;
    const scopeTexts = scopes(claims);
    const identity = {
      id: subject,
      name: name(claims)[0],
      roles: roles(claims).slice(),
      scopes: scopeTexts.length === 0 ? [] : scopeTexts.join(' ').split(' ').filter(Boolean),
      claims,
    };
    return actor === undefined ? identity : { actor: { id: actor }, ...identity };
  };
}

/** For parsed JSON that many requests will share. */
export function deepFreeze<T>(value: T): T {
  const isObject = (it: unknown) => typeof it === 'object' && it !== null;
  const pending: object[] = isObject(value) ? [value] : [];
  for (let next; (next = pending.pop()); Object.freeze(next))
    for (const member of Array.isArray(next) ? next : Object.values(next))
      if (isObject(member)) pending.push(member);
  return value;
}
