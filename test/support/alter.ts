import fc from 'fast-check';

/** `text` with one character changed, added or removed. */
export function alterationsOf(text) {
  const character = fc.constantFrom(...'ABQgwz019-_.=+/~'.split(''));
  // The last character of a segment has spare bits, which lenient decoders ignore.
  const segmentEnds = [...text.matchAll(/[^.](?=\.|$)/g)].map((match) => match.index);
  const position = fc.oneof(fc.nat(text.length), fc.constantFrom(...segmentEnds, text.length));
  const neighbours = segmentEnds.map(
    (at) => text.slice(0, at) + String.fromCharCode(text.charCodeAt(at) + 1) + text.slice(at + 1),
  );
  const edited = fc
    .tuple(position, fc.nat(1), fc.oneof(character, fc.constant('')))
    .map(([at, removed, added]) => text.slice(0, at) + added + text.slice(at + removed));
  return fc
    .oneof({ arbitrary: edited, weight: 4 }, fc.constantFrom(...neighbours))
    .filter((altered) => altered !== text);
}
