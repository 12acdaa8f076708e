import { UseFilters } from '@nestjs/common';
import { metadataOf, NEST } from '../nest/metadata.js';
import { noteCopy } from './copies.js';
import { knownMarks, noteMark, type MarkDefinition } from './known-marks.js';
import { MarkSentinel } from './mark-sentinel.js';
import { assertNotPlanned } from './planned-targets.js';

/** A decorator for a controller, gateway or resolver, or for one of its handlers. */
export type Mark = ClassDecorator & MethodDecorator;

/**
 * Makes a mark known to the boot checks, and gives the function that applies it. The values that
 * one target gets add up to a list, in the order in which they are written.
 */
export function defineMark<T>(definition: MarkDefinition): (...values: T[]) => Mark {
  knownMarks.set(definition.key, definition);

  return (...values) =>
    (target: object, name?: string | symbol, descriptor?: PropertyDescriptor) => {
      const holder = (descriptor?.value as object | undefined) ?? target;
      assertNotPlanned(holder, definition.name);
      const below = (Reflect.getOwnMetadata(definition.key, holder) as T | T[] | undefined) ?? [];
      Reflect.defineMetadata(definition.key, values.concat(below), holder);

      if (!definition.opens) noteMark(target, name, definition, values);

      const type = (descriptor ? target.constructor : target) as () => void;
      const watched = metadataOf<unknown[]>(NEST.filters, type)?.includes(MarkSentinel);
      if (definition.opens) return;
      noteCopy(type);
      if (!watched) UseFilters(MarkSentinel)(type);
    };
}
