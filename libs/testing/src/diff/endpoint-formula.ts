import {
  ALL_LIMITS,
  every,
  partsOf,
  type PlaceData,
  type Rule,
  type TestData,
} from '../../../access/src/index.js';
import { NONE } from '../../../core/src/index.js';
import type { EndpointData, ResourceData } from '../snapshot/format.js';
import { groupBy } from './bags.js';
import type { Bag, Budget, Formula, Formulas, Variable } from './formula.js';
import { fieldAt, matchFormula, type Items, type Path } from './match-formula.js';
import type { Leaf, Side, Way } from './side.js';

export const SCHEMES: Bag = { key: 'schemes', of: 'schemes' };
export const ANSWERS: Bag = { key: 'answers', of: 'answers' };
/** In a membership: the caller has some role or permission there. */
export const IS_MEMBER = 'member';
/** In a claim: any value that no policy names. */
const ANOTHER_VALUE = '"another value"';
/** The name of the record that stands for the caller's sign-ins. */
export const SIGN_IN = 'sign-in';

/** Which callers a formula is about. */
export interface Callers {
  /** The halves of `limitTo` that they have. */
  readonly limits: number;
  /** They may have one identity for each scheme. */
  readonly areSeveral: boolean;
}

export interface Setting extends Callers {
  readonly formulas: Formulas;
  readonly budget: Budget;
  readonly items: Items;
  /** The formula is to fail, so each `some` is about all items. */
  readonly isToFail: boolean;
  /** Is told of each piece of the app's code. It may give the answer to assume for it. */
  readonly onCode: (title: string, code: string) => boolean | undefined;
  /** Every value that a policy of either snapshot asks of a claim, in JSON. */
  readonly claimValues: ReadonlyMap<string, readonly string[]>;
}

/** Who is deciding on what. */
interface Scope {
  /** Tells the identities of one caller apart. It is unset for a guest. */
  readonly who: string | undefined;
  readonly record: string | undefined;
  readonly merges: boolean;
}

const recordNameOf = ({ loader, id, code }: ResourceData): string => `${loader}(${id}) ${code}`;

/** The key of an answer of the app's code. Its first line is for people. */
const answerKey = (title: string, ...more: unknown[]) => `${title}\n${JSON.stringify(more)}`;

/** Writes who gets in at an endpoint of one snapshot. */
export class FormulaWriter {
  constructor(
    private readonly side: Side,
    private readonly setting: Setting,
  ) {}

  of(endpoint: EndpointData): Formula {
    const { formulas } = this.setting;
    return formulas.any(this.side.waysTo(endpoint).map((way) => this.ofWay(way)));
  }

  private ofWay(way: Way): Formula {
    const { formulas, areSeveral } = this.setting;
    const checks = way
      .flatMap(({ data }) => data.checks ?? NONE)
      .map(({ check, code }) => this.answer(check, code));
    const groups = [...groupBy(way, ({ schemes }) => String(schemes.toSorted())).values()];
    const passed = groups.map((group) => {
      const as = (who: string | undefined) =>
        formulas.all(group.map(({ data }) => this.ofSteps(data, who)));
      const withOneOf = (names: readonly string[], who: string) =>
        formulas.all([formulas.fact({ bag: SCHEMES, names }), as(who)]);
      const { schemes } = group[0]!;
      const signedIn = areSeveral
        ? schemes.map((it) => withOneOf([it], it))
        : [withOneOf(schemes, '')];
      // Any caller can leave their credential out.
      return formulas.any([as(undefined), ...signedIn]);
    });
    return !way.some(({ data }) => data.isHidden) && formulas.all([...checks, ...passed]);
  }

  private ofSteps(endpoint: EndpointData, who: string | undefined): Formula {
    const { formulas } = this.setting;
    const limits = who === undefined ? 0 : this.setting.limits;
    let met = endpoint.isField ? ALL_LIMITS : 0;
    const steps = this.side.stepsOf(endpoint).map((rules, index) => {
      const resource = endpoint.resources?.[index - 1];
      const scope = {
        who,
        record: resource && recordNameOf(resource),
        merges: endpoint.merge === true,
      };
      const cap = limits ? this.side.capsOf(endpoint)[index] : undefined;
      const passes = this.ofRule(cap?.ruleFor(limits, met) ?? every(rules), scope, new Map());
      met |= cap?.meets ?? 0;
      if (!resource) return passes;
      return formulas.all([
        this.answer(`loader ${resource.loader}(${resource.id})`, resource.code),
        ...(resource.within ?? NONE).map(({ of, ...place }) =>
          this.belongs(
            place,
            scope,
            of && fieldAt(formulas, [recordNameOf(endpoint.resources![of.resource]!), of.field]),
          ),
        ),
        passes,
      ]);
    });
    return formulas.all(steps);
  }

  private ofRule(rule: Rule, scope: Scope, known: Map<Rule, Formula>): Formula {
    const { formulas, budget } = this.setting;
    if (!known.has(rule)) {
      budget.spend();
      const { kind } = rule.shape;
      const leaf = this.side.leafOf(rule);
      const parts = partsOf(rule).map((it) => this.ofRule(it, scope, known));
      const ofParts =
        kind !== 'caller' && (kind === 'some' ? formulas.any(parts) : formulas.all(parts));
      known.set(rule, leaf ? this.ofLeaf(leaf, scope) : ofParts);
    }
    return known.get(rule)!;
  }

  private ofLeaf({ data, place }: Leaf, scope: Scope): Formula {
    const { formulas, limits, claimValues } = this.setting;
    const { who, record } = scope;
    if (data === 'belongs') return place!.isOfRecord ?? this.belongs(place!, scope);
    if (typeof data === 'object' && 'cacheKey' in data) return true;
    if (typeof data === 'object' && 'match' in data)
      return record !== undefined && this.match(data.match, [record], scope);
    if (typeof data === 'object' && 'check' in data)
      return this.answer(`check "${data.check}"`, data.code, record, who ?? null);
    if (who === undefined) return false;
    if (data === 'signed in') return true;
    if (data === 'member') return this.inTenant(place!, scope, [IS_MEMBER]);

    const has = (of: Bag['of'], names: readonly string[], name?: string) =>
      formulas.fact({ bag: { key: JSON.stringify([who, of, name]), of, name }, names });
    const hasRole = (roles: readonly string[], permission?: string) => {
      const names = [...new Set(roles)];
      if (!place) return has('roles', names);
      const isGranted = permission !== undefined && this.side.data.hooks.permissionsIn;
      const direct = isGranted ? [`permission ${permission}`] : NONE;
      return this.inTenant(place, scope, [...names.map((it) => `role ${it}`), ...direct]);
    };
    if ('role' in data)
      return hasRole([...data.role, ...data.role.flatMap((it) => this.side.holdersOf('role', it))]);
    if ('permission' in data)
      return formulas.all(
        data.permission.flatMap((it) => [
          hasRole(this.side.holdersOf('permission', it), it),
          !(limits & 1) || has('limit', [it]),
        ]),
      );
    if ('scope' in data) return formulas.all(data.scope.map((it) => has('scopes', [it])));
    if ('claim' in data) {
      const anyValue = ['true', ANOTHER_VALUE, ...(claimValues.get(data.claim) ?? NONE)];
      const values =
        data.values.length > 0
          ? data.values.map((it) => JSON.stringify(it))
          : anyValue.filter((it) => it !== 'false' && it !== 'null');
      return has('claim', [...new Set(values)], data.claim);
    }
    if (!('signIn' in data)) return false;

    const { withinMs, acr } = data.signIn;
    const tests: TestData[] = [
      ...(withinMs === undefined
        ? NONE
        : [
            { field: 'age', gte: 0 },
            { field: 'age', lte: withinMs },
          ]),
      ...(acr.length === 0 ? NONE : [{ field: 'acr', in: acr }]),
    ];
    return this.match(
      scope.merges ? [{ field: 'all', some: tests }] : tests,
      [SIGN_IN + who],
      scope,
    );
  }

  private match(tests: readonly TestData[], holder: Path, { who }: Scope): Formula {
    const { formulas, budget, items, isToFail, onCode } = this.setting;
    return matchFormula(tests, holder, {
      formulas,
      budget,
      itemsOf: (list, inner) =>
        isToFail ? items.allOf(list) : items.ownOf(list, JSON.stringify([who, inner])),
      callerValueOf({ caller: name, code }) {
        const assumed = code === undefined ? undefined : onCode(`fromCaller(${name})`, code);
        if (who === undefined) return false;
        const key = JSON.stringify([who, name, code ?? null]);
        return assumed ?? formulas.variable({ key, of: code ? 'computed' : 'caller', name });
      },
    });
  }

  /** The variable for the tenant that is named in a place, or else the answer to assume for what depends on it. */
  private tenantAt(place: PlaceData, record: string | undefined): Variable | boolean {
    const { formulas, onCode } = this.setting;
    const { in: name, code, isOfRecord, field } = place;
    if (isOfRecord) return record !== undefined && fieldAt(formulas, [record, field!]);
    const assumed = code === undefined ? undefined : onCode(`tenant function ${name}`, code);
    return assumed ?? formulas.variable({ key: `tenant ${name} ${code}`, of: 'tenant', name });
  }

  private inTenant(place: PlaceData, { who, record }: Scope, names: readonly string[]): Formula {
    const { formulas, limits } = this.setting;
    const tenant = this.tenantAt(place, record);
    if (typeof tenant === 'boolean') return tenant;
    const bag: Bag = { key: JSON.stringify([who, tenant.key]), of: 'membership', tenant };
    const other = formulas.variable({ key: `limit ${who}`, of: 'limit', name: 'limitTo' });
    return formulas.all([
      formulas.fact({ variable: tenant, operator: 'notNull' }),
      formulas.fact({ bag, names: [IS_MEMBER] }),
      formulas.fact({ bag, names }),
      !(limits & 2) || formulas.fact({ variable: tenant, operator: 'is', other }),
    ]);
  }

  /** Where the request names no tenant, it is for the demand on roles to refuse. */
  private belongs(place: PlaceData, { record }: Scope, tenant?: Variable): Formula {
    const { formulas } = this.setting;
    if (record === undefined || place.field === undefined) return true;
    const other = tenant ?? this.tenantAt(place, record);
    if (typeof other === 'boolean') return other;
    return formulas.any([
      formulas.fact({ variable: other, operator: 'null' }),
      formulas.fact({ variable: fieldAt(formulas, [record, place.field]), operator: 'is', other }),
    ]);
  }

  private answer(title: string, code: string, ...more: unknown[]): Formula {
    const { formulas, onCode } = this.setting;
    const where = typeof more[0] === 'string' ? ` on ${more[0].replace(/ [^()]*$/, '')}` : '';
    const assumed = onCode(title + where, code);
    return assumed ?? formulas.fact({ bag: ANSWERS, names: [answerKey(title, code, ...more)] });
  }
}
