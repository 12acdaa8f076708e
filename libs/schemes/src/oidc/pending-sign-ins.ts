import { serialize } from 'cookie';
import { isRecord, type Exchange } from '../../../core/src/index.js';
import { cookiesOf } from '../shared/credential.js';

/** A sign-in that has gone to the provider and not yet come back. */
export interface PendingSignIn {
  readonly state: string;
  readonly nonce: string;
  readonly verifier: string;
  readonly returnUrl: string;
}

const LIFETIME_SECONDS = 900;
const MAX_PENDING = 4;
const FIELDS = ['state', 'nonce', 'verifier', 'returnUrl'];

/**
 * One cookie for each sign-in, named after its state, so that several tabs can each finish. The
 * value is `v1.` and JSON in base64url. It needs no seal: it ties the callback to the browser that
 * began, and a changed value fails at the provider or against the ID token.
 */
export class PendingSignIns {
  private readonly prefix: string;

  constructor(
    scheme: string,
    private readonly secure: boolean,
  ) {
    this.prefix = `${secure ? '__Host-' : ''}gatehouse.${scheme}~`;
  }

  add(exchange: Exchange, pending: PendingSignIn): void {
    const earlier = cookiesOf(exchange, this.prefix).filter(([name]) =>
      /^[\w-]{12}$/.test(name.slice(this.prefix.length)),
    );
    // Browsers send older cookies first.
    for (const [name] of earlier.slice(0, 1 - MAX_PENDING).slice(0, 20))
      this.write(exchange, name, '', 0);
    const value = `v1.${Buffer.from(JSON.stringify(pending)).toString('base64url')}`;
    this.write(exchange, this.nameOf(pending.state), value, LIFETIME_SECONDS);
  }

  /** Each can be taken once. */
  take(exchange: Exchange, state: unknown): PendingSignIn | undefined {
    if (typeof state !== 'string' || !/^[\w-]{12,}$/.test(state)) return undefined;
    const name = this.nameOf(state);
    const [cookie, repeated] = cookiesOf(exchange, name).filter(([key]) => key === name);
    if (!cookie || repeated || !cookie[1].startsWith('v1.')) return undefined;
    this.write(exchange, name, '', 0);
    try {
      const pending: unknown = JSON.parse(Buffer.from(cookie[1].slice(3), 'base64url').toString());
      const isWhole =
        isRecord(pending) &&
        FIELDS.every((field) => typeof pending[field] === 'string' && pending[field]);
      return isWhole && pending.state === state ? (pending as unknown as PendingSignIn) : undefined;
    } catch {
      return undefined;
    }
  }

  private nameOf(state: string): string {
    return this.prefix + state.slice(0, 12);
  }

  private write(exchange: Exchange, name: string, value: string, maxAge: number): void {
    // Lax, since the provider sends the browser back from another site.
    exchange.setHeader(
      'set-cookie',
      serialize(name, value, {
        httpOnly: true,
        secure: this.secure,
        sameSite: 'lax',
        path: '/',
        maxAge,
      }),
    );
  }
}
