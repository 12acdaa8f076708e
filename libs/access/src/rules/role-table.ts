import {
  BootContext,
  grantsOf,
  hasOneOf,
  isWildcard,
  kind,
  NONE,
} from '../../../core/src/index.js';
import type { AccessSettings } from '../contracts/settings.js';
import type { RoleDemand } from './clauses.js';
import type { RoleData } from './data/policy-data.js';

/** Works out at boot which roles meet a demand, so that a request only has to look its own roles up. */
export class RoleTable {
  /** For each role: itself, and every role that includes it, directly or not. */
  private readonly holdersOfRole = new Map<string, Set<string>>();
  private readonly holdersOfPermission = new Map<string, Set<string>>();
  /** Each role as it was declared, in an order that does not depend on the declaration's. */
  readonly data: Readonly<Record<string, RoleData>>;
  private readonly isDeclared: boolean;
  /** The `permissions` option. */
  private readonly declared: ReadonlySet<string> | undefined;
  private readonly hasPermissionsIn: boolean;

  constructor(
    {
      roles: definitions,
      permissions,
      permissionsIn,
    }: Pick<AccessSettings, 'roles' | 'permissions' | 'permissionsIn'>,
    boot: BootContext,
  ) {
    this.declared = permissions && new Set(permissions);
    this.hasPermissionsIn = permissionsIn !== undefined;
    for (const name of permissions?.filter((it) => it.includes('*')) ?? NONE)
      boot.invalid(
        `its permissions have "${name}", but a wildcard is no permission.`,
        'List each permission here, and use wildcards in roles.',
      );
    if (permissionsIn && !permissions)
      boot.invalid(
        'it has permissionsIn without permissions, so a misspelt permission would go unnoticed.',
        'List every permission in AccessModule.forRoot({ permissions }).',
      );

    this.isDeclared = definitions !== undefined;
    const roles = new Map(Object.entries(definitions ?? {}));
    const permissionsOfRole = new Map<string, string[]>();
    for (const [name, role] of roles) {
      this.holdersOfRole.set(name, new Set());
      const here = boot.about(`The role "${name}"`);
      permissionsOfRole.set(
        name,
        role.permissions?.flatMap((it) => this.permissionsFor(it, here)) ?? [],
      );
    }

    const sorted = (names: readonly string[] = NONE) => [...new Set(names)].toSorted();
    this.data = Object.fromEntries(
      sorted([...roles.keys()]).map((name) => [
        name,
        {
          includes: sorted(roles.get(name)!.includes),
          permissions: sorted(permissionsOfRole.get(name)),
        },
      ]),
    );

    for (const [name, { includes = [] }] of roles) {
      const here = boot.about(`The role "${name}"`);
      here.read(kind.exactName, name, 'the name');
      for (const included of includes)
        if (!roles.has(included)) this.reportUnknownRole(included, 'includes', here);

      // The map grows while it is walked. It has the way by which each role was reached.
      const reached = new Map([[name, [name]]]);
      for (const [role, way] of reached) {
        this.holdersOfRole.get(role)?.add(name);
        for (const permission of permissionsOfRole.get(role) ?? [])
          this.holdersOfPermission.set(
            permission,
            (this.holdersOfPermission.get(permission) ?? new Set<string>()).add(name),
          );
        for (const next of roles.get(role)?.includes ?? []) {
          if (next === name)
            here.problem(
              'GATEHOUSE_ROLE_CYCLE',
              `includes itself: ${[...way, name].join(' → ')}.`,
              'Break the cycle.',
            );
          if (!reached.has(next)) reached.set(next, [...way, next]);
        }
      }
    }
  }

  /** The roles that the app has declared. */
  get names(): string[] {
    return [...this.holdersOfRole.keys()];
  }

  /** The roles that have a permission, of their own or through a role that they include. */
  holdersOf(permission: string): string[] {
    return [...(this.holdersOfPermission.get(permission) ?? [])];
  }

  anyRoleOf(roles: readonly string[], boot: BootContext): RoleDemand {
    for (const role of this.isDeclared ? roles : [])
      if (!this.holdersOfRole.has(role)) this.reportUnknownRole(role, 'asks for', boot);
    const holders = new Set(roles.flatMap((role) => [...(this.holdersOfRole.get(role) ?? [role])]));
    return {
      description: `role ${roles.join('|')}`,
      reason: 'the caller has no such role',
      isMetBy: (own) => hasOneOf(own, holders),
      roles,
    };
  }

  allPermissionsOf(permissions: readonly string[], boot: BootContext): RoleDemand {
    const ways = permissions.map((permission) => {
      const holders = this.holdersOfPermission.get(permission) ?? new Set<string>();
      if (this.declared && !this.declared.has(permission))
        this.reportUnknownPermission(permission, 'asks for', boot);
      else if (holders.size === 0 && !this.hasPermissionsIn)
        boot.problem(
          'GATEHOUSE_UNKNOWN_PERMISSION',
          `asks for the permission "${permission}", which no role has.`,
          `Known permissions: ${[...this.holdersOfPermission.keys()].join(', ') || 'none'}. Fix the name, or give it to a role in AccessModule.forRoot({ roles }).`,
        );
      return { holders, grants: grantsOf(permission) };
    });
    return {
      description: `permission ${permissions.join('+')}`,
      reason: 'the caller lacks a permission',
      isMetBy: (roles, granted = NONE) =>
        ways.every(({ holders, grants }) => hasOneOf(roles, holders) || hasOneOf(granted, grants)),
      permissions,
    };
  }

  /** Whether `permissionsIn` is the only way to get a permission, which then holds only within a tenant. */
  isOnlyInTenants(permission: string): boolean {
    const isDeclared = this.hasPermissionsIn && this.declared?.has(permission) === true;
    return isDeclared && !this.holdersOfPermission.has(permission);
  }

  /** The permissions that an item of a role's list stands for. */
  private permissionsFor(name: string, boot: BootContext): string[] {
    if (!this.declared) {
      if (name.includes('*'))
        boot.warn(
          `has permissions: ${JSON.stringify(name)}, which is a plain name, and no wildcard. For wildcards, list every permission in AccessModule.forRoot({ permissions }).`,
        );
      return [name];
    }
    const matched = isWildcard(name)
      ? [...this.declared].filter((it) => grantsOf(it).has(name))
      : [name].filter((it) => this.declared!.has(it));
    if (matched.length === 0) this.reportUnknownPermission(name, 'has', boot);
    return matched;
  }

  private reportUnknownPermission(permission: string, verb: string, boot: BootContext): void {
    boot.problem(
      'GATEHOUSE_UNKNOWN_PERMISSION',
      `${verb} the permission "${permission}", which is not declared.`,
      `Known permissions: ${[...this.declared!].join(', ') || 'none'}. Fix the name, or add it to AccessModule.forRoot({ permissions }).`,
    );
  }

  private reportUnknownRole(role: string, verb: string, boot: BootContext): void {
    boot.problem(
      'GATEHOUSE_UNKNOWN_ROLE',
      `${verb} the role "${role}", which is not declared.`,
      `Known roles: ${this.names.join(', ') || 'none'}. Fix the name, or add it to AccessModule.forRoot({ roles }).`,
    );
  }
}
