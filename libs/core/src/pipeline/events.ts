import { Injectable } from '@nestjs/common';
import { Subject } from 'rxjs';

export interface RefusalEvent {
  readonly time: number;
  readonly requestId: string;
  readonly endpoint: string;
  readonly transport: string;
  readonly status: number;
  readonly principalId: string | undefined;
  readonly reasons: readonly string[];
}

/** How libs that may not import each other tell each other what happens. */
@Injectable()
export class PipelineEvents {
  readonly refusals = new Subject<RefusalEvent>();
  readonly readiness = new Subject<{ readonly name: string; readonly state: string }>();
}
