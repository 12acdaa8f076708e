import { randomFillSync } from 'node:crypto';

const ID_LENGTH = 32;
const bytes = Buffer.alloc(128 * (ID_LENGTH / 2));

let batch = '';
let offset = 0;

/** 128 random bits, in hex. Slicing them from a batch takes a quarter of the time of `randomUUID()`. */
export function newRequestId(): string {
  if (offset === batch.length) {
    batch = randomFillSync(bytes).toString('hex');
    offset = 0;
  }
  return batch.slice(offset, (offset += ID_LENGTH));
}
