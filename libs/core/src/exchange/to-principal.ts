import type { Claims } from '../contracts/app-types.js';
import type {
  Actor,
  Identity,
  IdentityInput,
  Principal,
  SchemeIdentity,
} from '../contracts/principal.js';
import { isRecord } from '../util/text.js';
import { narrowerOf, toLimit } from './limit-to.js';

type Writable<T> = { -readonly [K in keyof T]: T[K] };

const isListOf = (value: unknown, test: (item: unknown) => boolean) =>
  value === undefined || (Array.isArray(value) && value.every(test));
const isText = (value: unknown) => typeof value === 'string';

export function isRole(value: unknown): boolean {
  return isText(value) || Number.isSafeInteger(value);
}

/**
 * Identities come from the app's code, so their shape is checked. Roles that were one string would
 * match by substring.
 */
export function checkIdentity(identity: IdentityInput): void {
  if (!isRecord(identity) || typeof identity.id !== 'string' || identity.id === '') {
    throw new TypeError('An identity needs an id, as a string that is not empty');
  }
  if (!isListOf(identity.roles, isRole) || !isListOf(identity.scopes, isText)) {
    throw new TypeError('The roles and scopes of an identity must be lists of strings');
  }
}

const NO_NAMES: readonly string[] = Object.freeze([]);

const frozen = (names: readonly string[]) =>
  Object.isFrozen(names) ? names : Object.freeze([...names]);

/** Joins identities. Where they disagree on the id, the name, the actor or a claim, the first one wins. Every limit holds. */
export function joinIdentities(
  found: readonly SchemeIdentity[],
  extra?: Omit<Identity, 'id'>,
): Principal {
  const all = extra ? [...found, extra] : found;
  const union = (pick: 'roles' | 'scopes') =>
    all.length === 1
      ? frozen(all[0]![pick] ?? NO_NAMES)
      : Object.freeze([...new Set(all.flatMap((identity) => identity[pick] ?? NO_NAMES))]);
  let claims = {};
  for (const identity of found) claims = { ...identity.claims, ...claims };
  const { issuer } = found[0]!;
  const principal: Writable<Principal> = {
    id: found[0]!.id,
    name: extra?.name ?? found.find((identity) => identity.name !== undefined)?.name,
    roles: union('roles'),
    scopes: union('scopes'),
    claims: Object.freeze(extra?.claims ? { ...claims, ...extra.claims } : claims),
    scheme: found[0]!.scheme,
    identities: Object.freeze([...found]),
  };
  if (issuer !== undefined) principal.issuer = issuer;
  for (const { actor, limitTo } of all) {
    if (actor) principal.actor ??= actor;
    if (limitTo) principal.limitTo = narrowerOf(principal.limitTo, limitTo);
  }
  return principal;
}

/** A user record may have a field of this name that means something else. */
function toActor(given: unknown): Actor | undefined {
  const id = isRecord(given) ? given.id : undefined;
  return isRole(id) && id !== '' ? Object.freeze({ id: String(id) }) : undefined;
}

/** Takes the known fields only: the app's object may be a whole user record. */
export function toIdentity(given: IdentityInput): Identity {
  checkIdentity(given);
  const { id, issuer, name, roles, scopes, claims } = given;
  const roleNames = roles && Object.freeze(roles.map(String));
  const identity: Writable<Identity> = {
    id,
    name,
    roles: roleNames,
    scopes,
    claims: claims as Claims | undefined,
  };
  const [actor, limitTo] = [toActor(given.actor), toLimit(given.limitTo)];
  if (typeof issuer === 'string') identity.issuer = issuer;
  if (actor) identity.actor = actor;
  if (limitTo) identity.limitTo = limitTo;
  return identity;
}

/** The identity that the app's code gives in the place of a verified one. It cannot shed that one's actor or limit. */
export function succeeding(verified: IdentityInput, given: IdentityInput): Identity {
  const identity = toIdentity(given);
  const limitTo = narrowerOf(toLimit(verified.limitTo), identity.limitTo);
  return toIdentity({ ...identity, actor: identity.actor ?? verified.actor, limitTo });
}

export function toSchemeIdentity(given: IdentityInput, scheme: string): SchemeIdentity {
  return Object.freeze(Object.assign({ scheme }, toIdentity(given)));
}

export function toPrincipal(who: IdentityInput | Principal, scheme: string): Principal {
  if (!('identities' in who)) return joinIdentities([toSchemeIdentity(who, scheme)]);
  // The list stands for one sign-in, which a copy that may have been changed is not.
  const copy = { ...who, identities: [...who.identities] };
  return who.limitTo === undefined ? copy : { ...copy, limitTo: toLimit(who.limitTo) };
}
