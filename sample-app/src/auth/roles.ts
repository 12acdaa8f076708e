import type { RoleDefinitions } from 'nest-gatehouse';

/** `crew` and `commander` hold everywhere. `observer` and `operator` are given within one team. */
export const ROLES: RoleDefinitions = {
  crew: { permissions: ['mission:plan'] },
  commander: { includes: ['crew'], permissions: ['mission:launch'] },
  observer: { permissions: ['watchlist:read', 'note:read'] },
  operator: { includes: ['observer'], permissions: ['watchlist:write', 'note:write'] },
};
