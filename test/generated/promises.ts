// What has to hold for each response. Each promise gives `undefined`, or says how it was broken.
import { isDeepStrictEqual } from 'node:util';

const show = ({ status, markers }) => [status, ...markers].join(' ');

/** With `staleIfError`, an old page takes the place of a 500. The model says whether the caller may have it. */
const standsIn = ({ route, answer, twin }) =>
  route.cache?.staleIfError && twin.status === 500 && answer.status === 200;

/** A fresh entry, or one that is being refreshed, needs no database. */
const isServedInOutage = (seen) =>
  seen.twin.status === 500 && (standsIn(seen) || /; hit|collapsed/.test(seen.answer.cacheStatus));

export const PROMISES = {
  'it answers as its twin with no caches does'(seen) {
    const { answer, twin, expected, oldestData } = seen;
    const wanted = isServedInOutage(seen) ? expected : twin;
    if (show(answer) !== show(wanted)) return `it should be ${show(wanted)}`;
    if (!answer.isIntact) return 'its Content-Digest does not fit its bytes';
    if (answer.dataVersion < oldestData) return `it has evicted data: ${answer.dataVersion}`;
  },

  'it admits whom the model admits'({ answer, expected, isOverRate, countsAreLost, isDataDown }) {
    const isLimited = answer.status === 429;
    if (isLimited) return isOverRate ? undefined : 'the caller is within the rate';
    if (isOverRate && !countsAreLost) return 'the caller is over the rate';
    // The handler may fail before the code that would refuse the caller.
    const mayFail = isDataDown && expected.refusedBy !== 'a mark';
    if (mayFail && answer.status === 500) return undefined;
    if (answer.status !== expected.status) return `the model says ${expected.status}`;
    if (!isDeepStrictEqual(answer.markers, expected.markers))
      return `the model says ${show(expected)}`;
  },

  'it shows nothing that is for someone else'({ answer, expected }) {
    const foreign = answer.markers.filter((it) => !expected.markers.includes(it));
    if (foreign.length > 0) return `it shows ${foreign.join(' ')}`;
  },

  'the audit trail has whom the door has let in'({ route, answer, caller, entries }) {
    if (!entries || route.anonymous || answer.status !== 200) return undefined;
    const isOfCaller = (it) => it.caller?.id === caller.id && it.actor === (caller.actor ?? null);
    if (!entries.some((it) => it.outcome === 'allowed' && isOfCaller(it)))
      return 'it has no such entry';
  },

  'the access matrix agrees'({ answer, expected, cell }) {
    const isRefusedByMark = [401, 403].includes(answer.status) && expected.refusedBy !== 'code';
    if (cell === 'allowed' && isRefusedByMark) return 'the matrix says allowed';
    // A check that runs ahead of a hidden record may refuse the caller first.
    if (cell === 404 && answer.status === 403 && (expected.isAtDoor || expected.isByLoader)) return;
    // The matrix is about a record that exists in the tenant.
    if (typeof cell === 'number' && !expected.isForeign && ![cell, 429].includes(answer.status))
      return `the matrix says ${cell}`;
  },
};
