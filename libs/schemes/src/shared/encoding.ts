/**
 * Decoders ignore the spare bits of a last character, and some skip padding and white space. So
 * one token would have several spellings, and a list of revoked tokens could be walked around.
 */
export function isCanonicalBase64Url(text: string): boolean {
  return Buffer.from(text, 'base64url').toString('base64url') === text;
}
