import { digest, fingerprintOfSettings, listOf } from '../../../../core/src/index.js';
import type { MatchTest, Operand } from '../records/parse-match.js';
import type { Scalar } from '../records/values.js';
import { rulesWithin, type Rule, type RuleShape } from '../rule.js';
import type { TenantSource } from '../tenants/tenant-source.js';
import type { OperandData, PlaceData, PolicyData, TestData, ValueData } from './policy-data.js';

/** An unnamed policy whose JSON is longer goes into the table too, since many others may refer to it. */
const LONGEST_IN_PLACE = 2000;

export type FingerprintOf = (code: object, method?: string) => string;

type PolicyShape = RuleShape & { kind: 'policy' };

function valueOf(value: Scalar): ValueData {
  if (value instanceof Date) return { date: value.toISOString() };
  return typeof value === 'bigint' ? { bigint: String(value) } : value;
}

const nameOf = ({ shape }: Rule) => (shape.kind === 'policy' ? shape.name : undefined);

export const byKey = ([a]: readonly [string, unknown], [b]: readonly [string, unknown]): number =>
  a < b ? -1 : Number(a > b);

/** Writes rules as data that is the same for each run of one build. */
export class RuleWriter {
  private readonly table = new Map<string, PolicyData>();
  /** For each hash, the functions that have it: first those of the named policies, and then those of one endpoint. */
  private readonly ofNamed: ReadonlyMap<string, readonly object[]>;
  private twins = new Map<string, readonly object[]>();
  private written = new Map<Rule, PolicyData>();

  /** `all` are the rules that may be written, whose named policies go into the table. */
  constructor(
    all: readonly Rule[],
    readonly fingerprintOf: FingerprintOf,
  ) {
    const named = rulesWithin(all).flatMap((rule) =>
      listOf(nameOf(rule)).map((name) => [name, rule] as const),
    );
    for (const [, rule] of named.toSorted(byKey)) this.write(rule);
    this.ofNamed = this.twins;
    this.beginEndpoint();
  }

  /** The policies that what has been written refers to, by name. */
  get policies(): Record<string, PolicyData> {
    return Object.fromEntries([...this.table].toSorted(byKey));
  }

  /** Keeps what is written from here on the same, whatever other endpoints there are. */
  beginEndpoint(): void {
    this.twins = new Map(this.ofNamed);
    this.written = new Map();
  }

  write(rule: Rule): PolicyData {
    if (!this.written.has(rule)) this.written.set(rule, this.dataOf(rule));
    return this.written.get(rule)!;
  }

  /** Two functions from one factory have the same source and may decide differently, so the second gets a number. */
  codeOf(name: string, code: object, hash: string): string {
    const key = `${hash} ${name}`;
    const known = this.twins.get(key) ?? [];
    if (!known.includes(code)) this.twins.set(key, [...known, code]);
    const index = this.twins.get(key)!.indexOf(code);
    return index === 0 ? hash : `${hash} ${index + 1}`;
  }

  placeOf({ description, find, resource }: TenantSource, field: string | undefined): PlaceData {
    return {
      in: description,
      ...(find && { code: this.codeOf(description, find, this.fingerprintOf(find, 'tenant')) }),
      ...(resource !== undefined && { isOfRecord: true }),
      ...(field !== undefined && { field }),
    };
  }

  private dataOf({ shape, scopes, description }: Rule): PolicyData {
    if (shape.kind === 'policy') return this.policyOf(shape);
    if (shape.kind === 'caller') {
      const { roles, permissions, claim, signIn } = shape;
      if (roles) return { role: roles };
      if (permissions) return { permission: permissions };
      if (claim) return { claim: claim.name, values: claim.values };
      if (signIn) return { signIn };
      return scopes.length > 0 ? { scope: scopes } : 'nobody';
    }
    if (shape.kind !== 'judged') {
      const members = shape.members.map((it) => this.write(it));
      if (members.length === 1) return members[0]!;
      return shape.kind === 'some' ? { anyOf: members } : { allOf: members };
    }
    const { match, code } = shape;
    if (match) return { match: this.testsOf(match.tests, match.callerValues) };
    const { parts, requirement } = code!;
    const hashes = parts.map((it) => this.fingerprintOf(...it));
    const hash = fingerprintOfSettings([requirement, hashes.toSorted()]);
    return {
      check: description,
      code: requirement ? hash : this.codeOf(description, parts[0]![0], hash),
    };
  }

  private policyOf(shape: PolicyShape): PolicyData {
    const { name } = shape;
    if (name !== undefined && this.table.has(name)) return { policy: name };
    const asks = this.bodyOf(shape);
    const data = shape.cacheKey ? { cacheKey: this.fingerprintOf(shape.cacheKey), asks } : asks;
    const text = name === undefined ? JSON.stringify(data) : '';
    if (name === undefined && text.length <= LONGEST_IN_PLACE) return data;
    const key = name ?? `#${digest(text).slice(0, 16)}`;
    this.table.set(key, data);
    return { policy: key };
  }

  private bodyOf({ clauses, tenant, needsCaller }: PolicyShape): PolicyData {
    const goesWithoutSaying = tenant || clauses.some(({ shape }) => shape.kind === 'caller');
    const all: PolicyData[] = needsCaller && !goesWithoutSaying ? ['signed in'] : [];
    all.push(...clauses.map((it) => this.write(it)));
    const asks = all.length > 1 ? { allOf: all } : (all[0] ?? 'anyone');
    return tenant ? { ...this.placeOf(tenant.source, tenant.field), asks } : asks;
  }

  private testsOf(tests: readonly MatchTest[], callerValues: readonly unknown[]): TestData[] {
    const operandOf = (operand: Operand): OperandData => {
      if ('fixed' in operand)
        return Array.isArray(operand.fixed)
          ? operand.fixed.map(valueOf)
          : valueOf(operand.fixed as Scalar);
      const source = callerValues[operand.index];
      if (typeof source !== 'function') return { caller: String(source) };
      const caller = source.name || 'value';
      return { caller, code: this.codeOf(caller, source, this.fingerprintOf(source)) };
    };
    return tests.map((test) => {
      const { field, operator } = test;
      if ('tests' in test) return { field, [operator]: this.testsOf(test.tests, callerValues) };
      if ('operand' in test) return { field, [operator]: operandOf(test.operand) };
      return { field, [operator === 'null' ? 'is' : 'not']: null };
    });
  }
}
