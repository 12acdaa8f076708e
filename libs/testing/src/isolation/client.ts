import { once } from 'node:events';
import { createServer, request, type IncomingMessage, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { INestApplication } from '@nestjs/common';
import {
  isRecord,
  listOf,
  messageOf,
  noop,
  PipelineEvents,
  type Endpoint,
} from '../../../core/src/index.js';
import { callAsMemberOf } from '../call-as.js';
import type { Tenant } from './options.js';
import { PARAMETER, type Parts, type Target } from './targets.js';

const TIME_LIMIT = 10_000;
/** An event stream need not end. */
const TIME_FOR_STREAM = 500;
const MAX_BYTES = 16 * 1024 * 1024;

export interface Reply {
  /** The request, with no credential, for a message. */
  readonly request: string;
  /** It is 0 if there was no whole answer. */
  readonly status: number;
  /** For a message. */
  readonly result: string;
  readonly isSuccess: boolean;
  readonly isStream: boolean;
  readonly body: string;
  readonly headers: string;
  /** The endpoints whose checks it has come to. */
  readonly reached: readonly Endpoint[];
}

/** GraphQL and MCP refuse within a 200. */
const HAS_ERROR = /"errors":\s*\[|"isError":\s*true|"error":\s*\{/;

const encoded = (value: unknown) => String(value).split('/').map(encodeURIComponent).join('/');

function queryOf(value: unknown, name = ''): [string, string][] {
  if (!isRecord(value))
    return listOf(value).flatMap((it) => (it === undefined ? [] : [[name, String(it as string)]]));
  return Object.entries(value).flatMap(([key, it]) => queryOf(it, name ? `${name}[${key}]` : key));
}

async function bodyOf(incoming: IncomingMessage, isStream: boolean): Promise<string> {
  const chunks: Buffer[] = [];
  let [length, isCut] = [0, false];
  const timer = isStream && setTimeout(() => ((isCut = true), incoming.destroy()), TIME_FOR_STREAM);
  try {
    for await (const chunk of incoming as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      if ((length += chunk.length) > MAX_BYTES) throw new Error('it is longer than 16 MiB');
    }
  } catch (error) {
    if (!isCut) throw error;
  } finally {
    clearTimeout(timer || undefined);
  }
  return Buffer.concat(chunks).toString();
}

/** Calls an app through a server of its own on loopback, so that the app need not listen. One request is under way at a time. */
export class Client {
  private reached: Endpoint[] = [];
  private skipsCache = false;
  private readonly credentials: Map<Tenant, Readonly<Record<string, string>>>;
  private readonly arrivals;

  private constructor(
    app: INestApplication,
    tenants: readonly Tenant[],
    private readonly server: Server,
  ) {
    this.credentials = new Map(
      tenants.map((it) => [
        it,
        'id' in it.caller ? callAsMemberOf(app, it.caller, it.name) : it.caller.headers,
      ]),
    );
    this.arrivals = app.get(PipelineEvents, { strict: false }).arrivals.subscribe((call) => {
      this.reached.push(call.endpoint);
      if (this.skipsCache)
        call.dependencies.preventCaching('tenant', 'a test of isolation is reading it afresh');
    });
  }

  static async open(app: INestApplication, tenants: readonly Tenant[]): Promise<Client> {
    await app.init();
    await (app.getHttpAdapter().getInstance() as { ready?(): unknown }).ready?.();
    const own = app.getHttpServer() as Server;
    const server = createServer((incoming, response) => own.emit('request', incoming, response));
    const client = new Client(app, tenants, server);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return client;
  }

  async send(
    target: Target,
    caller: Tenant,
    parts: Parts,
    { skipsCache = false } = {},
  ): Promise<Reply> {
    const { method, host, endpoint } = target;
    const filled = (template: string, encode: (value: unknown) => string) =>
      template.replace(PARAMETER, (_all, name: string) => encode(parts.params[name]));
    const query = String(new URLSearchParams(queryOf(parts.query)));
    const template = target.path.replace(/\{([^{}]*)\}/g, (_all, part: string) =>
      [...part.matchAll(PARAMETER)].some(([, name]) => parts.params[name!] === undefined)
        ? ''
        : part,
    );
    const path = filled(template.replace(/[{}]/g, ''), encoded) + (query && `?${query}`);
    const json = parts.body === undefined ? undefined : JSON.stringify(parts.body);
    const shown = { ...(host && { host: filled(host, String) }), ...parts.headers } as Record<
      string,
      string
    >;
    const headers = {
      accept: 'application/json, text/event-stream, */*',
      ...(json && {
        'content-type': 'application/json',
        'content-length': Buffer.byteLength(json),
      }),
      ...shown,
      ...this.credentials.get(caller),
    };
    const lines = Object.entries(shown).map(([name, value]) => `${name}: ${value}`);
    const about = {
      request: `${method} ${path}${lines.length > 0 ? ` (${lines.join(', ')})` : ''}${json ? ` ${json}` : ''}`,
      reached: (this.reached = []),
    };

    this.skipsCache = skipsCache;
    try {
      const { port } = this.server.address() as AddressInfo;
      const signal = AbortSignal.timeout(TIME_LIMIT);
      const outgoing = request({
        host: '127.0.0.1',
        port,
        method,
        path,
        headers,
        signal,
        agent: false,
      });
      const [incoming] = (await once(outgoing.on('error', noop).end(json), 'response')) as [
        IncomingMessage,
      ];
      const isStream = incoming.headers['content-type']?.includes('event-stream') === true;
      const [status, body] = [incoming.statusCode!, await bodyOf(incoming, isStream)];
      const hasError = endpoint.transport !== 'http' && HAS_ERROR.test(body);
      return {
        ...about,
        status,
        result: `${status}${hasError ? ' with an error' : ''}`,
        isSuccess: status < 400 && !hasError,
        isStream,
        body,
        headers: incoming.rawHeaders.join('\n'),
      };
    } catch (error) {
      const result = `no whole answer (${messageOf(error)})`;
      return {
        ...about,
        status: 0,
        result,
        isSuccess: false,
        isStream: false,
        body: '',
        headers: '',
      };
    } finally {
      this.skipsCache = false;
    }
  }

  close(): void {
    this.arrivals.unsubscribe();
    this.server.closeAllConnections();
    this.server.close();
  }
}
