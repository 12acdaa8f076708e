import { Injectable } from '@nestjs/common';
import { CacheEngine } from './cache-engine.js';
import { canonicalTag } from './tags.js';

/** Evicts cached responses from code. */
@Injectable()
export class OutputCacheService {
  constructor(private readonly engine: CacheEngine) {}

  /**
   * Once it has resolved, no instance serves an entry with one of these tags that was begun before.
   * If the store fails it rejects, and the eviction is retried until it succeeds.
   */
  evict(...tags: string[]): Promise<void> {
    return this.engine.entries.evict(tags.map(canonicalTag));
  }
}
