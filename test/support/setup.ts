import 'reflect-metadata';
import fc from 'fast-check';
import { afterEach, vi } from 'vitest';

fc.configureGlobal({ seed: 20_260_101 });

afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});
