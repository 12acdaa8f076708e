import { setTimeout as sleep } from 'node:timers/promises';
import { ConflictException, Injectable } from '@nestjs/common';
import { Initializer, type InitializerContext } from 'nest-gatehouse';
import { Settings } from '../settings.js';
import type { Mission, NewMission } from './mission.js';

const MAX_MISSIONS = 1000;
const PAGES = 10;

const ARCHIVE: readonly Mission[] = [
  { id: '1', name: 'Lunar relay', owner: 'commander', isPublic: true, status: 'launched' },
  { id: '2', name: 'Mars sample return', owner: 'pilot', isPublic: false, status: 'planned' },
  { id: '3', name: 'Titan descent', owner: 'commander', isPublic: false, status: 'planned' },
];

/** Stands in for a database that is slow to warm up. */
@Injectable()
export class Catalog {
  private readonly missions = new Map<string, Mission>();

  constructor(private readonly settings: Settings) {}

  @Initializer('catalog', { timeout: '30s', retries: 3, failLiveness: true })
  async warmUp({ signal, progress }: InitializerContext): Promise<void> {
    for (let page = 0; page < PAGES; page++) {
      progress(page / PAGES);
      await sleep(this.settings.catalogLoadMs / PAGES, undefined, { signal });
    }
    for (const mission of ARCHIVE) this.missions.set(mission.id, { ...mission });
  }

  all(): Mission[] {
    return [...this.missions.values()];
  }

  /** Makes the catalog a loader for `@RequireResource`. */
  load(id: string): Mission | undefined {
    return this.missions.get(id);
  }

  add({ name, isPublic = false }: NewMission, owner: string): Mission {
    if (this.missions.size >= MAX_MISSIONS) throw new ConflictException('The catalog is full');
    const mission: Mission = {
      id: String(this.missions.size + 1),
      name,
      owner,
      isPublic,
      status: 'planned',
    };
    this.missions.set(mission.id, mission);
    return mission;
  }
}
