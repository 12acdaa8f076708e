/** What may end base64url text, by its length modulo 4. The spare bits of these characters are zero. */
const LAST_CHARACTERS = [undefined, '', 'AQgw', 'AEIMQUYcgkosw048'];

/** For text that has only the characters of base64url: whether it ends as an encoder would end it. */
export function endsCanonically(text: string): boolean {
  return LAST_CHARACTERS[text.length % 4]?.includes(text.at(-1)!) ?? true;
}

/**
 * Whether `text` is the one correct spelling of its bytes. Decoders ignore the spare bits of the
 * last character, so one token could otherwise be spelled in several ways and get past a list of
 * revoked tokens.
 */
export function isCanonicalBase64Url(text: string): boolean {
  return /^[\w-]*$/.test(text) && endsCanonically(text);
}
