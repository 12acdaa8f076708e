import { Module } from '@nestjs/common';
import { MissionsModule } from '../missions/missions.module.js';
import { NotesController } from './notes.controller.js';
import { Notes } from './notes.js';
import { Teams } from './teams.js';
import { WatchlistController } from './watchlist.controller.js';

@Module({
  imports: [MissionsModule],
  controllers: [NotesController, WatchlistController],
  providers: [Notes, Teams],
})
export class TeamsModule {}
