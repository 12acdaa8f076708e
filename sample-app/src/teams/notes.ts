import { BadRequestException, ConflictException, Injectable } from '@nestjs/common';
import type { Exchange } from 'nest-gatehouse';

export interface Note {
  readonly id: string;
  readonly team: string;
  readonly text: string;
}

const MAX_NOTES_OF_TEAM = 100;

/** Stands in for a table that all teams share, so each look-up has to name the team. */
@Injectable()
export class Notes {
  private rows: Note[] = [
    { id: '1', team: 'red', text: 'Check the relay before Friday' },
    { id: '2', team: 'blue', text: 'The lander needs new wheels' },
  ];
  private lastId = this.rows.length;

  of(team: string): Note[] {
    return this.rows.filter((note) => note.team === team);
  }

  /** Makes this class a loader for `@RequireResource`. */
  load(id: string, { tenant }: Exchange): Note | undefined {
    return this.rows.find((note) => note.id === id && note.team === tenant);
  }

  add(team: string, text: unknown): Note {
    if (typeof text !== 'string' || !/^\P{Cc}{1,200}$/u.test(text))
      throw new BadRequestException('text must be 1 to 200 characters on one line');
    if (this.of(team).length >= MAX_NOTES_OF_TEAM)
      throw new ConflictException('The team has too many notes');
    const note = { id: String(++this.lastId), team, text };
    this.rows.push(note);
    return note;
  }

  remove({ id }: Note): void {
    this.rows = this.rows.filter((note) => note.id !== id);
  }
}
