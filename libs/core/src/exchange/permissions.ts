/** `*` is a wildcard where it stands alone, or ends a name after a colon or a dot. */
export const isWildcard = (name: string): boolean => /(?:^|[:.])\*$/.test(name);

/** The names that grant a permission. For `doc:page:read`, they are itself, `doc:page:*`, `doc:*` and `*`. */
export function grantsOf(permission: string): ReadonlySet<string> {
  const wildcards = [...permission.matchAll(/[:.]/g)].map(
    ({ index }) => `${permission.slice(0, index + 1)}*`,
  );
  return new Set([permission, ...wildcards, '*']);
}

export function hasOneOf(names: readonly string[], wanted: ReadonlySet<string>): boolean {
  // `for…of` would allocate an iterator, since a principal's lists are frozen.
  for (let i = 0; i < names.length; i++) if (wanted.has(names[i]!)) return true;
  return false;
}
