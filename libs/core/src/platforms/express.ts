import type { AbstractHttpAdapter } from '@nestjs/core';
import type { NativeRequest } from '../exchange/http-exchange.js';
import { nodePlatform } from './node.js';
import type { Platform } from './platform.js';

/** The route of Nest's not-found handler under a global prefix. */
const CATCH_ALL = '*path';

export function expressPlatform(adapter: AbstractHttpAdapter): Platform {
  const base = nodePlatform(adapter);
  return {
    ...base,
    addEntryHook(hook) {
      base.addEntryHook(hook);
      // The app may have handed Nest an instance that has routes already.
      const { stack } = adapter.getInstance<{ router: { stack: unknown[] } }>().router;
      stack.unshift(stack.pop());
    },
    matchedRoute(request) {
      const path = base.matchedRoute(request);
      return path === CATCH_ALL ? undefined : path;
    },
    // An upgrade never passes through Express, so its getters are lent to a stand-in.
    viewHandshake: ({ headers, socket }) =>
      Object.create(adapter.getInstance<{ request: object }>().request, {
        headers: { value: headers },
        socket: { value: socket },
      }) as NativeRequest,
  };
}
