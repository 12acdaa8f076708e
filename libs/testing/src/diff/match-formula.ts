import type {
  CallerValueData,
  OperandData,
  Scalar,
  TestData,
  ValueData,
} from '../../../access/src/index.js';
import { isRecord } from '../../../core/src/index.js';
import type { Budget, Formula, Formulas, Operator, Variable } from './formula.js';

export type Path = readonly (string | number)[];

/**
 * A list may have any number of items, but each `some` needs only one. So each `some` that is to hold gets an item of its
 * own, and one that is to fail has to fail for all of those.
 */
export class Items {
  private readonly byList = new Map<string, string[]>();

  get isEmpty(): boolean {
    return this.byList.size === 0;
  }

  ownOf(list: Path, tests: string): number[] {
    const all = this.byList.get(String(list)) ?? [];
    this.byList.set(String(list), all);
    return [all.includes(tests) ? all.indexOf(tests) : all.push(tests) - 1];
  }

  allOf(list: Path): number[] {
    return [...(this.byList.get(String(list)) ?? []).keys()];
  }
}

export interface MatchContext {
  readonly formulas: Formulas;
  readonly budget: Budget;
  /** The items of a list for which to try `tests`. */
  itemsOf(list: Path, tests: readonly TestData[]): readonly number[];
  /** The variable for a value of the caller's, or else the answer of every test that has it. */
  callerValueOf(data: CallerValueData): Variable | boolean;
}

export function fieldAt(formulas: Formulas, path: Path): Variable {
  return formulas.variable({
    key: JSON.stringify(path),
    of: 'field',
    name: String(path.at(-1)),
    path,
  });
}

function scalarOf(value: ValueData): Scalar {
  if (typeof value !== 'object') return value;
  return 'date' in value ? new Date(value.date) : BigInt(value.bigint);
}

/** The formula for the record, or the part of it, at `holder`. */
export function matchFormula(
  tests: readonly TestData[],
  holder: Path,
  context: MatchContext,
): Formula {
  const { formulas } = context;
  context.budget.spend(tests.length);

  function formulaOf({ field, one, some, ...others }: TestData): Formula {
    const path = [...holder, field];
    const variable = fieldAt(formulas, path);
    const isThere = () => formulas.fact({ variable, operator: 'notNull' });
    if (one) return formulas.all([isThere(), matchFormula(one, path, context)]);
    if (some) {
      const items = context.itemsOf(path, some).map((index) => {
        const item = fieldAt(formulas, [...path, index]);
        return formulas.all([
          formulas.fact({ variable: item, operator: 'notNull' }),
          matchFormula(some, item.path!, context),
        ]);
      });
      return formulas.all([isThere(), formulas.any(items)]);
    }

    const [operator, operand] = Object.entries(others)[0] as [Operator, OperandData];
    if (operand === null)
      return operator === 'is' ? formulas.fact({ variable, operator: 'null' }) : isThere();
    if (isRecord(operand) && 'caller' in operand) {
      const other = context.callerValueOf(operand as CallerValueData);
      return typeof other === 'boolean' ? other : formulas.fact({ variable, operator, other });
    }
    const fixed = Array.isArray(operand) ? operand.map(scalarOf) : scalarOf(operand as ValueData);
    return formulas.fact({ variable, operator, fixed });
  }
  return formulas.all(tests.map(formulaOf));
}
