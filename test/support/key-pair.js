import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';

/**
 * By way of PEM: on Node 20, exporting a key object that comes straight from `generateKeyPairSync`
 * can hang the process.
 */
export function keyPair(type, options = {}) {
  const { publicKey, privateKey } = generateKeyPairSync(type, {
    ...options,
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  return { publicKey: createPublicKey(publicKey), privateKey: createPrivateKey(privateKey) };
}
