import { Controller, HttpCode, Post } from '@nestjs/common';
import { Authorize, Switches } from 'nest-gatehouse';
import { MissionsController } from './missions/missions.controller.js';

@Controller('operations')
@Authorize('commander')
export class OperationsController {
  constructor(private readonly switches: Switches) {}

  @Post('log-bodies')
  @HttpCode(204)
  logBodies(): Promise<void> {
    return this.switches.enable('body-log', { controller: MissionsController, for: '10m' });
  }
}
