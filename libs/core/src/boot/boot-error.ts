/** One thing wrong with the set-up. */
export interface BootProblem {
  /** Stable across releases, such as `GATEHOUSE_UNKNOWN_POLICY`. */
  readonly code: string;
  /** The endpoint that has the problem, if it is one endpoint's. */
  readonly endpoint?: string;
  readonly message: string;
  readonly fix: string;
}

/** Thrown by `app.init()` and `app.listen()`, with every problem that was found. */
export class GatehouseBootError extends Error {
  override readonly name = 'GatehouseBootError';

  constructor(readonly problems: readonly BootProblem[]) {
    const lines = problems.map(
      ({ code, endpoint, message, fix }) =>
        `${code}  ${endpoint ? `${endpoint} ` : ''}${message}\n${fix}`,
    );
    const count = problems.length === 1 ? '1 problem' : `${problems.length} problems`;
    super([`nest-gatehouse found ${count} in the set-up.`, ...lines].join('\n\n'));
  }
}
