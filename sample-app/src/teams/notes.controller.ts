import { Body, Controller, Delete, Get, HttpCode, Post } from '@nestjs/common';
import { ApiBody, ApiParam } from '@nestjs/swagger';
import { Authorize, RequireResource, Resource, Tenant } from 'nest-gatehouse';
import { Notes, type Note } from './notes.js';
import { inTeam } from './teams.js';

@Controller('teams/:team/notes')
@ApiParam({ name: 'team', example: 'red' })
@Authorize(inTeam('note:read'))
export class NotesController {
  constructor(private readonly notes: Notes) {}

  @Get()
  list(@Tenant() team: string): Note[] {
    return this.notes.of(team);
  }

  @Get(':noteId')
  @RequireResource(Notes, { param: 'noteId' })
  show(@Resource() note: Note): Note {
    return note;
  }

  @Post()
  @ApiBody({ schema: { example: { text: 'Order more fuel' } } })
  @Authorize(inTeam('note:write'))
  add(@Tenant() team: string, @Body('text') text: unknown): Note {
    return this.notes.add(team, text);
  }

  @Delete(':noteId')
  @HttpCode(204)
  @Authorize(inTeam('note:write'))
  @RequireResource(Notes, { param: 'noteId' })
  remove(@Resource() note: Note): void {
    this.notes.remove(note);
  }
}
