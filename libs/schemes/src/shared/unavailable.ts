import { ServiceUnavailableException } from '@nestjs/common';

/** Throws a 503 that keeps its cause for exception filters, and tells the client nothing of it. */
export function throwUnavailable(cause: unknown): never {
  throw new ServiceUnavailableException(undefined, { cause, description: 'Service Unavailable' });
}
