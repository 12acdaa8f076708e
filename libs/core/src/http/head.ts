import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { HeaderValue } from '../contracts/exchange.js';
import { headerItems, listOf } from '../util/text.js';

export type HeadArguments = [status: number, reasonOrHeaders?: unknown, headers?: unknown];

/**
 * Whether the response goes to a real connection. A serverless wrapper makes one up, and then reads
 * the headers back with `getHeaders()`, which may lack those that were given to `writeHead`.
 */
export function isOnSocket(response: ServerResponse): boolean {
  const { socket, httpVersionMajor } = response.req;
  return socket instanceof Socket || httpVersionMajor === 2;
}

/** Moves what `writeHead` was given onto the response, as Node would. */
export function applyHead(
  response: ServerResponse,
  ...[status, second, third]: HeadArguments
): void {
  response.statusCode = status;
  if (typeof second === 'string') response.statusMessage = second;
  const headers = typeof second === 'string' ? third : (third ?? second);
  if (!Array.isArray(headers)) {
    for (const [name, value] of Object.entries((headers ?? {}) as OutgoingHttpHeaders)) {
      if (value !== undefined) response.setHeader(name, value);
    }
    return;
  }
  const flat = (Array.isArray(headers[0]) ? headers.flat() : headers) as string[];
  for (let i = 0; i < flat.length; i += 2) response.removeHeader(flat[i]!);
  for (let i = 0; i < flat.length; i += 2) response.appendHeader(flat[i]!, flat[i + 1]!);
}

/**
 * The status and headers of a response in the moment before they are sent. Headers are kept in the
 * object that goes to `writeHead`, which Node writes much faster than those of `setHeader`.
 */
export class Head {
  constructor(
    public status: number,
    readonly headers: OutgoingHttpHeaders,
    private readonly response: ServerResponse,
  ) {}

  /** Here and in the other methods, `name` has to be in lower case. */
  get(name: string): HeaderValue | undefined {
    return this.headers[this.spellingOf(name)] ?? this.response.getHeader(name);
  }

  set(name: string, value: HeaderValue): void {
    this.headers[this.spellingOf(name)] = value as string;
  }

  append(name: string, value: string): void {
    const spelling = this.spellingOf(name);
    const present = this.headers[spelling] ?? this.response.getHeader(name);
    this.headers[spelling] =
      present === undefined ? value : [...listOf(present).map(String), value];
  }

  removeMatching(pattern: RegExp): void {
    for (const name of [...Object.keys(this.headers), ...this.response.getHeaderNames()]) {
      if (!pattern.test(name)) continue;
      delete this.headers[name];
      this.response.removeHeader(name);
    }
  }

  private spellingOf(name: string): string {
    for (const key in this.headers) {
      if (key.length === name.length && key.toLowerCase() === name) return key;
    }
    return name;
  }
}

export type HeadListener<T> = (head: Head, subject: T) => void;

/** Calls `listener` just before the head of `response` is written, by whatever code. */
export function beforeHead<T>(
  response: ServerResponse,
  listener: HeadListener<T>,
  subject: T,
): void {
  const { writeHead } = response as {
    writeHead: (this: ServerResponse, ...args: HeadArguments) => ServerResponse;
  };
  // The function gets a name first. V8 puts one that is assigned straight to a property among the long-lived
  // objects, where it would keep the whole request in memory until the next full garbage collection.
  const writeHeadAfterListener = (status: number, second?: unknown, third?: unknown) => {
    const usual = third === undefined && typeof second !== 'string' && !Array.isArray(second);
    if (!usual) applyHead(response, status, second, third);
    // The headers are copied, since the caller may use its object for other responses too.
    const head = new Head(status, usual && second ? Object.assign({}, second) : {}, response);
    listener(head, subject);
    if (isOnSocket(response)) return writeHead.call(response, head.status, head.headers);
    applyHead(response, head.status, head.headers);
    return writeHead.call(response, head.status);
  };
  response.writeHead = writeHeadAfterListener;
}

export function addVary(head: Head, names: readonly string[]): void {
  head.set('vary', [...new Set([...headerItems(head.get('vary')), ...names])].join(', '));
}
