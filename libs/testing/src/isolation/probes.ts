import type { Tenant } from './options.js';
import { valueAt, withValue, type Parts, type Place, type Target } from './targets.js';

/** A member's request, with some values of the other tenant's. */
export interface Probe {
  readonly parts: Parts;
  /** The route is known to use one of those values, so it has to refuse. Otherwise it may just ignore them. */
  readonly isForeign: boolean;
}

/** Up to this many places are tried in every combination. */
const MAX_COMBINED = 4;

function placesIn(value: unknown, way: Place = []): Place[] {
  if (typeof value !== 'object' || value === null || value instanceof Date) return [way];
  return Object.entries(value).flatMap(([key, it]) => placesIn(it, [...way, key]));
}

function combinationsOf(places: readonly Place[]): Place[][] {
  if (places.length <= MAX_COMBINED)
    return places.reduce<Place[][]>(
      (all, it) => [...all, [it], ...all.map((some) => [...some, it])],
      [],
    );
  const allBut = places.map((left) => places.filter((it) => it !== left));
  return [...places.map((it) => [it]), ...allBut, [...places]];
}

export function probesOf(target: Target, member: Tenant, other: Tenant): Probe[] {
  const [own, foreign] = [target.partsByTenant.get(member)!, target.partsByTenant.get(other)!];
  const ids = [other.name, ...Object.values(other.ids)].map(String);
  // A marker that the member has sent would come back as theirs.
  const places = placesIn(foreign).filter((place) => {
    const value = String(valueAt(foreign, place));
    return value !== String(valueAt(own, place)) && !other.markers.some((it) => value.includes(it));
  });
  const isUsed = ([part, name, ...rest]: Place) =>
    part === 'headers'
      ? target.readHeaders.has(name!)
      : part === 'params' || ids.includes(String(valueAt(foreign, [part!, name!, ...rest])));
  const swapped = (some: readonly Place[]): Probe => ({
    parts: some.reduce((parts, place) => withValue(parts, place, valueAt(foreign, place)), own),
    isForeign: some.some(isUsed),
  });

  const mayPass = (parts: Parts): Probe => ({ parts, isForeign: false });
  const mayBeLeftOut = ([part, name]: Place) =>
    part === 'params' ? new RegExp(`\\{[^}]*[:*]${name}\\b`).test(target.path) : part !== 'headers';

  const [used, doubtful] = [places.filter(isUsed), places.filter((it) => !isUsed(it))];
  return [
    ...combinationsOf(used).map(swapped),
    ...doubtful.map((it) => swapped([it])),
    // Without a value, a handler may apply no filter at all.
    ...used.filter(mayBeLeftOut).map((it) => mayPass(withValue(own, it, undefined))),
    // A handler may check one id of a list, and then use them all.
    ...used.flatMap((it) => {
      const [list, id] = [valueAt(own, it.slice(0, -1)), valueAt(foreign, it)];
      return Array.isArray(list)
        ? mayPass(withValue(own, it.slice(0, -1), [...(list as unknown[]), id]))
        : [];
    }),
    ...(doubtful.length > 0 && places.length > 1 ? [swapped(places)] : []),
    ...target.extras.map((it) => mayPass(withValue(own, it.place, it.valueOf(other)))),
  ];
}
