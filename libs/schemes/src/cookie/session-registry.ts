import type { SessionInfo } from '../../../access/src/index.js';
import { digest } from '../../../core/src/index.js';
import { decodeList, updateList, type Store } from '../../../store/src/index.js';
import { throwUnavailable } from '../shared/unavailable.js';

function liveSessions(bytes: Buffer | undefined): SessionInfo[] {
  const isSession = (it: Record<string, unknown>) =>
    typeof it.id === 'string' && typeof it.expiresAt === 'number';
  return decodeList<SessionInfo>(bytes, isSession).filter(
    (session) => session.expiresAt > Date.now(),
  );
}

/**
 * Lists each user's sessions in one store entry. A session counts only while it is listed, so a
 * store that loses the entry signs the user out, and never brings a revoked session back.
 */
export class SessionRegistry {
  constructor(
    private readonly store: Store,
    private readonly scheme: string,
    private readonly limit: number,
  ) {}

  async list(userId: string): Promise<SessionInfo[]> {
    const [bytes] = await this.store.get([this.keyOf(userId)]);
    return liveSessions(bytes);
  }

  /** Past the limit, the oldest sessions end. */
  add(userId: string, session: SessionInfo): Promise<void> {
    return this.update(userId, (sessions) => [...sessions, session].slice(-this.limit));
  }

  remove(userId: string, sessionId?: string): Promise<void> {
    return this.update(userId, (sessions) =>
      sessionId === undefined ? [] : sessions.filter(({ id }) => id !== sessionId),
    );
  }

  private keyOf(userId: string): string {
    return `session:${this.scheme}:${digest(userId)}`;
  }

  private async update(
    userId: string,
    change: (sessions: SessionInfo[]) => SessionInfo[],
  ): Promise<void> {
    const key = this.keyOf(userId);
    try {
      await updateList(this.store, key, (bytes) => {
        const items = change(liveSessions(bytes));
        return {
          items,
          ttl: Math.max(1, ...items.map((session) => session.expiresAt - Date.now())),
        };
      });
    } catch (cause) {
      throwUnavailable(cause);
    }
  }
}
