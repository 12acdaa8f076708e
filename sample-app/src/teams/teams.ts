import { Injectable } from '@nestjs/common';
import { policy, type Principal } from 'nest-gatehouse';

export const inTeam = (permission: string) => policy().permission(permission).in({ param: 'team' });

const MEMBERSHIPS = [
  { team: 'red', userId: 'commander', role: 'operator' },
  { team: 'red', userId: 'pilot', role: 'observer' },
  { team: 'blue', userId: 'pilot', role: 'operator' },
];

/** Stands in for the tables of teams. Each team is a tenant, and has a list of missions that it watches. */
@Injectable()
export class Teams {
  private readonly watchlists = new Map<string, Set<string>>();

  /** Makes this class the `rolesIn` of `AccessModule`. */
  rolesIn({ id }: Principal, team: string): string[] {
    return MEMBERSHIPS.filter((it) => it.team === team && it.userId === id).map((it) => it.role);
  }

  watchlistOf(team: string): Set<string> {
    if (!this.watchlists.has(team)) this.watchlists.set(team, new Set());
    return this.watchlists.get(team)!;
  }
}
