// A rule as plain JSON. It is a part of the stored format of `accessSnapshot`.

export type ValueData =
  string | number | boolean | { readonly date: string } | { readonly bigint: string };

/** `fromCaller`: `id`, `name` or `issuer`, or else the name of a function with the hash of its source. */
export interface CallerValueData {
  readonly caller: string;
  readonly code?: string;
}

export type OperandData = ValueData | readonly ValueData[] | CallerValueData | null;

/** One demand of a `match`. It has a field and exactly one operator. */
export type TestData = { readonly field: string } & {
  readonly [Operator in 'is' | 'not' | 'in' | 'notIn' | 'lt' | 'lte' | 'gt' | 'gte']?: OperandData;
} & { readonly [Operator in 'one' | 'some']?: readonly TestData[] };

/** Where a tenant is named, such as `param org`. */
export interface PlaceData {
  readonly in: string;
  /** Set if a function finds the tenant. */
  readonly code?: string;
  /** Set if the tenant is the one that the record names in `field`. */
  readonly isOfRecord?: true;
  /** The field in which a record has to name the tenant. */
  readonly field?: string;
}

/** The app's code decides it. */
export interface CheckData {
  readonly check: string;
  readonly code: string;
}

export type PolicyData =
  | 'anyone'
  | 'nobody'
  | 'signed in'
  | { readonly policy: string }
  | { readonly role: readonly string[] }
  | { readonly permission: readonly string[] }
  | { readonly scope: readonly string[] }
  | { readonly claim: string; readonly values: readonly (string | number | boolean)[] }
  | { readonly signIn: { readonly withinMs?: number; readonly acr: readonly string[] } }
  | { readonly match: readonly TestData[] }
  | CheckData
  | { readonly anyOf: readonly PolicyData[] }
  | { readonly allOf: readonly PolicyData[] }
  /** The decisions of `asks` are cached under a key that a function of the app's makes. This is its hash. */
  | { readonly cacheKey: string; readonly asks: PolicyData }
  /** The caller is a member of the tenant, and the roles and permissions of `asks` are that tenant's. */
  | (PlaceData & { readonly asks: PolicyData });

/** What one role stands for. Its wildcards have been spelt out. */
export interface RoleData {
  readonly includes: readonly string[];
  readonly permissions: readonly string[];
}
