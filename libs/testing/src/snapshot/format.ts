// The stored format of a snapshot. A change to it needs a new version, and a new file in test/fixtures/stored.
import type { CheckData, PlaceData, PolicyData, RoleData } from '../../../access/src/index.js';

export const VERSION = 1;

/** What guards every endpoint, as plain JSON to commit. Later releases read what earlier ones wrote. */
export interface AccessSnapshot {
  readonly version: number;
  /** By route and handler, as in `accessMatrix`. */
  readonly endpoints: Readonly<Record<string, object>>;
}

export interface SchemeData {
  /** The options that are set. Only flags and choices have their value, since others may be secret or differ by machine. */
  readonly options: Readonly<Record<string, string | boolean>>;
  /** A hash of the app's code in it. */
  readonly code?: string;
}

/** A tenant of the call, which a record has to name in `field`. */
export interface ConfinementData extends PlaceData {
  readonly field: string;
  /** Set if the tenant is the one that an earlier resource names, in its own `field`. */
  readonly of?: { readonly resource: number; readonly field: string };
}

export interface ResourceData {
  readonly loader: string;
  readonly code: string;
  /** Where the request names it. */
  readonly id: string;
  /** The tenants of the call that it has to belong to. */
  readonly within?: readonly ConfinementData[];
  readonly policy?: PolicyData;
}

/** A list or a flag is left out where it would be empty or false. */
export interface EndpointData {
  /** Nobody can call it in this environment. */
  readonly isHidden?: true;
  /** It is a GraphQL field, so its operation has been checked before it. */
  readonly isField?: true;
  /** For `protectPaths`: the path. */
  readonly protects?: string;
  /** The paths of `protectPaths` and the handshakes that a call has to pass first. */
  readonly behind?: readonly string[];
  /** The routes of which one carries each call, as for an MCP tool. */
  readonly carriedBy?: readonly string[];
  /** It takes over the caller of the route that carries it. */
  readonly inheritsCaller?: true;
  readonly schemes?: readonly string[];
  /** A hash of the function that chooses among `schemes`. */
  readonly chosenBy?: string;
  readonly merge?: true;
  /** One for each class or method that has marks, from the outermost. */
  readonly policies?: readonly PolicyData[];
  readonly resources?: readonly ResourceData[];
  /** Pre-checks, and the app's own steps and guards. */
  readonly checks?: readonly CheckData[];
}

export const HOOKS = ['enrich', 'rolesIn', 'permissionsIn'] as const;

export interface SnapshotData extends AccessSnapshot {
  readonly schemes: Readonly<Record<string, SchemeData>>;
  /** Hashes of the code that says which roles a caller has. */
  readonly hooks: Readonly<Partial<Record<(typeof HOOKS)[number], string>>>;
  /** Hashes of the code that makes each family of policies. */
  readonly families: Readonly<Record<string, string>>;
  /** Whether anything in the app could give a caller a `limitTo`. */
  readonly mayLimitCallers: boolean;
  readonly roles: Readonly<Record<string, RoleData>>;
  readonly policies: Readonly<Record<string, PolicyData>>;
  readonly endpoints: Readonly<Record<string, EndpointData>>;
}
