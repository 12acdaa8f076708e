import type { Type } from '@nestjs/common';
import {
  BootContext,
  HttpExchange,
  type Actor,
  type AnyKind,
  type Awaitable,
  type BoundHook,
  type Duration,
  type Exchange,
  type Hook,
  type IdentityInput,
  type Kind,
  type TextList,
} from '../../../core/src/index.js';
import type { Store } from '../../../store/src/index.js';
import type { AuthenticationEvent } from './options.js';
import type { Scheme, SchemeOptions, SchemeResult } from './scheme.js';

/** Where a credential is sent. */
export type CredentialSource =
  | {
      header: string;
      /** What comes before the value, such as `'Bearer'` or `'type;'`. Its case is ignored. */
      prefix?: string;
    }
  | { cookie: string }
  | { query: string }
  /** Gets an Express-like request, so the extractors of `passport-jwt` fit. */
  | ((request: never) => string | null | undefined);

export interface OriginOptions extends SchemeOptions {
  /**
   * Other sites from which a browser may send a write or open a socket with the user's cookies,
   * such as `['https://app.example']`.
   */
  trustedOrigins?: TextList;
}

/** Gives the credential, or the result to return if it is missing or must not count. */
export type CredentialReader = (exchange: Exchange) => string | SchemeResult;

/** The kind of each option of a scheme. `from` is a `CredentialSource`, and `code` is anything that is passed on as it is. */
export type OptionKinds<O> = {
  readonly [N in Exclude<keyof O, keyof OriginOptions>]:
    | 'flag'
    | 'count'
    | 'duration'
    | 'size'
    | 'path'
    | 'name'
    | 'list'
    | 'secret'
    | 'address'
    | 'from'
    | 'code';
};

/** What `readOptions` gives. Counts, durations and sizes have become numbers, and a list is an array. */
export type CleanOptions<O, K> = {
  [N in keyof O]: K extends Record<N, 'count' | 'duration' | 'size'>
    ? number | Extract<O[N], undefined>
    : K extends Record<N, 'list'>
      ? readonly string[] | Extract<O[N], undefined>
      : O[N];
};

/** What the function of `defineScheme` is given at boot. */
export interface SchemeContext {
  /** The scheme's name in `AccessModule`. */
  readonly name: string;
  /**
   * Gives the function that reads a credential. That refuses one that is repeated, longer than `maxLength` (8,192 by
   * default), or sent by a browser for another site's write. It keeps the credential out of the log, and makes the response
   * private if the credential is in the URL.
   */
  credential(
    from: CredentialSource | readonly CredentialSource[],
    options?: { maxLength?: number | string },
  ): CredentialReader;
  /** Keeps more text out of this request's log lines, such as a password that was decoded from the credential. */
  conceal(exchange: Exchange, secret: string): void;
  /** Turns what a look-up has found into a result. If it has found nobody, `reason` goes to the log. */
  resultOf(
    found: Awaitable<IdentityInput | null | undefined>,
    reason: string,
  ): Awaitable<SchemeResult>;
  /**
   * Remembers for up to 10,000 credentials whom `verify` has identified, in this process and never past the result's
   * `expiresAt`. A result for which `verify` has read the exchange or `RequestContext` is not remembered.
   */
  remember(
    cacheFor: Duration,
    verify: (credential: string, exchange: Exchange) => Awaitable<SchemeResult>,
  ): (credential: string, exchange: Exchange) => Awaitable<SchemeResult>;
  /**
   * For a credential that is good only once. `verify` then runs once for an HTTP request or a socket's handshake, however many
   * endpoints or messages that reaches, and not again when the output cache repeats the request to refresh an entry.
   */
  oncePerRequest<T>(
    verify: (credential: string, exchange: Exchange) => T,
  ): (credential: string, exchange: Exchange) => T;
  /** A value for `WWW-Authenticate`, such as `Bearer realm="api"`. A parameter's value can be any text. */
  challenge(type: string, parameters?: Readonly<Record<string, string | undefined>>): string;
  /** Turns a function, or an injectable class with `method`, into one function to call. */
  hook<M extends string, A extends unknown[], R>(hook: Hook<M, A, R>, method: M): BoundHook<A, R>;
  /** A secret without the quotes and line breaks of the file that it came from. One that is not set stops the boot. */
  secret(value: string | undefined, description: string): string;
  /**
   * Reads the scheme's options as the package reads its own, and gives them in their clean form. A misspelt option, or a value
   * that is not of its kind, stops the boot. The options that every scheme has need no mention.
   */
  readOptions<O extends object, const K extends OptionKinds<O>>(
    options: O,
    kinds: K,
    schemeType: string,
  ): CleanOptions<O, K>;
  /** Stops the boot, once all other problems have been found too. */
  problem(message: string, fix: string): void;
}

export interface EndedSession {
  readonly userId: string;
  readonly sessionId: string | undefined;
  readonly actor?: Actor;
  readonly cause: (AuthenticationEvent & { type: 'sessionEnd' })['cause'];
}

/** What the package's own schemes need besides, for sessions and for routes of their own. */
export interface BuiltInContext extends SchemeContext {
  readonly boot: BootContext;
  /** The `store` of `AccessModule`. */
  readonly store: Store | undefined;
  /** Stops the boot if another scheme has claimed the same thing, such as a cookie's name. */
  claim(what: string): void;
  /** Says that responses may carry its cookies, so that it has the last word on their headers. */
  setsCookies(): void;
  /** Serves a path of the scheme's own, open to all. */
  route(
    name: string,
    method: 'GET' | 'POST',
    path: string,
    handle: (exchange: HttpExchange) => Promise<void>,
  ): void;
  /** Another scheme, which has to be able to sign in. */
  sessionScheme(
    name: string,
  ): Required<Pick<Scheme, 'authenticate' | 'signIn' | 'signOut'>> & Scheme;
  /** Runs `check` once all schemes exist. */
  afterSchemes(check: () => void): void;
  /** Every scheme of the app. Ask only once they all exist. */
  allSchemes(): ReadonlyMap<string, Scheme>;
  /** Tells the app's listener that a session has ended other than by its own sign-out. */
  sessionEnded(ended: EndedSession, exchange?: Exchange): void;
  /** Logs a failed sign-in, and tells the app's listener. */
  failed(exchange: Exchange, reason: string): void;
  readonly log: SchemeLog;
}

/**
 * Writes a line that callers can make a scheme repeat. Lines with the same `what` are summed up in a flood, so
 * anything that a caller can vary belongs in `reason`.
 *
 * @internal
 */
export type SchemeLog = (
  level: 'log' | 'warn' | 'error',
  what: string,
  details?: { exchange?: Exchange; reason?: string; trace?: string },
) => void;

/** What `jwtBearer()` and its like return: options that become a scheme at boot. */
export class SchemeFactory {
  /** @internal */
  readonly recipe: SchemeRecipe;
  /** Keeps the type from matching any object. */
  declare protected readonly brand: never;

  /** @internal */
  constructor(recipe: SchemeRecipe) {
    this.recipe = recipe;
  }
}

/** @internal */
export interface SchemeRecipe {
  readonly options: OriginOptions;
  /** Without it, the scheme gets its options as they were given. */
  readonly described?: AnyKind;
  /** Loads code that most apps have no use for. `create` gets what it gives. */
  readonly load?: () => Promise<unknown> | undefined;
  readonly create: (options: never, context: BuiltInContext, loaded: never) => Scheme;
  /** For a snapshot: the code of the app's that it runs, apart from that in its options. */
  readonly appCode?: unknown;
  /** The scheme refuses cross-site writes by itself, with or without `context.credential()`. */
  readonly checksOrigin: boolean;
}

/** @internal Makes a scheme of the package's, which gets its options once they have been read. */
export function builtInScheme<
  O extends OriginOptions,
  Settings,
  Loading extends Promise<unknown> | undefined,
>(
  described: Kind<O, Settings>,
  options: O,
  create: (settings: Settings, context: BuiltInContext, loaded: Awaited<Loading>) => Scheme,
  load?: () => Loading,
): SchemeFactory {
  return new SchemeFactory({ options, described, create, load, checksOrigin: true });
}

/** @internal Has the options of a scheme from `defineScheme` read before it gets them. */
export function describedAs(described: AnyKind, { recipe }: SchemeFactory): SchemeFactory {
  return new SchemeFactory({ ...recipe, described, appCode: undefined });
}

export type SchemeSource = SchemeFactory | Scheme | Type<Scheme>;

/** The name by which `revokeLinked` ends the sessions in which a user acts as someone else. */
export const linkOfActor = (id: string): string => JSON.stringify({ actor: id });
