import { Controller, Get, Param, Post } from '@nestjs/common';
import { ApiBody, ApiParam } from '@nestjs/swagger';
import { Access, Authorize, RequireReady, RequireResource, Resource } from 'nest-gatehouse';
import { Catalog } from '../missions/catalog.js';
import { canReadMission, type Mission } from '../missions/mission.js';
import { inTeam, Teams } from './teams.js';

@Controller('teams/:team/watchlist')
@ApiParam({ name: 'team', example: 'red' })
@RequireReady('catalog')
export class WatchlistController {
  constructor(
    private readonly teams: Teams,
    private readonly catalog: Catalog,
    private readonly access: Access,
  ) {}

  /** Each member sees those of the team's missions that they may read. */
  @Get()
  @Authorize(inTeam('watchlist:read'))
  async list(@Param('team') team: string): Promise<Mission[]> {
    const watched = [...this.teams.watchlistOf(team)];
    return this.catalog.find(await this.access.where(canReadMission), watched);
  }

  @Post()
  @ApiBody({ schema: { example: { missionId: '1' } } })
  @Authorize(inTeam('watchlist:write'))
  @RequireResource(Catalog, { body: 'missionId', policy: canReadMission })
  add(@Param('team') team: string, @Resource() mission: Mission): Mission {
    this.teams.watchlistOf(team).add(mission.id);
    return mission;
  }
}
