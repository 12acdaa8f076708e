import type { EventEmitter } from 'node:events';
import type { IncomingHttpHeaders } from 'node:http';
import { HttpException, InternalServerErrorException, Logger } from '@nestjs/common';
import type { Route } from '../endpoints/endpoint.js';
import { MessageExchange, type Origin } from '../exchange/message-exchange.js';
import { metadataOf, NEST } from '../nest-internals.js';
import { isRecord, traceOf } from '../util/text.js';
import { payloadOf, type MessageTransport } from './transport.js';

interface GrpcMetadata {
  toHttp2Headers(): IncomingHttpHeaders;
}

interface RpcContext {
  getMetadata?(): unknown;
  getSocketRef?(): { socket?: { remoteAddress?: string; encrypted?: boolean } };
}

const GRPC_UNKNOWN = 2;
const GRPC_CODES: Record<number, number> = {
  400: 3, // INVALID_ARGUMENT
  401: 16, // UNAUTHENTICATED
  403: 7, // PERMISSION_DENIED
  404: 5, // NOT_FOUND
  409: 10, // ABORTED
  429: 8, // RESOURCE_EXHAUSTED
  500: 13, // INTERNAL
  503: 14, // UNAVAILABLE
};

export function rpcRoutes(handler: object): Route[] {
  return (metadataOf<unknown[]>(NEST.pattern, handler) ?? []).map((pattern) => {
    const { service, rpc } = (isRecord(pattern) ? pattern : {}) as Record<
      string,
      string | undefined
    >;
    const plain = typeof pattern === 'string' ? pattern : JSON.stringify(pattern);
    return { method: 'MESSAGE', path: service && rpc ? `${service}/${rpc}` : plain };
  });
}

/** The metadata is the second argument, except for `@GrpcStreamCall()`, which gets only the call. */
function grpcMetadata([first, second]: unknown[]): GrpcMetadata | undefined {
  return [second, (first as { metadata?: unknown } | null)?.metadata].find(
    (it): it is GrpcMetadata => typeof (it as GrpcMetadata | null)?.toHttp2Headers === 'function',
  );
}

function grpcOrigin(metadata: GrpcMetadata, args: unknown[]): Origin {
  const call = [args[2], args[0]].find(
    (it): it is { getPeer(): string } =>
      typeof (it as { getPeer?: unknown } | null)?.getPeer === 'function',
  );
  const peer = /^\[?(.+?)\]?:\d+$/.exec(call?.getPeer() ?? '')?.[1];
  return { headers: metadata.toHttp2Headers(), peer, ip: peer };
}

function packetOrigin(data: unknown, context: RpcContext | undefined): Origin {
  const metadata = context?.getMetadata?.();
  const entries = Object.entries(isRecord(metadata) ? metadata : {}).filter(
    ([, it]) => typeof it === 'string',
  );
  const socket = context?.getSocketRef?.().socket;
  return {
    headers: Object.fromEntries(
      entries.map(([name, value]) => [name.toLowerCase(), value as string]),
    ),
    extras: isRecord(data) ? { headers: data.headers } : undefined,
    peer: socket?.remoteAddress,
    ip: socket?.remoteAddress,
    secure: socket?.encrypted,
  };
}

function grpcStatusOf(refusal: HttpException): { code: number; message: string } {
  return { code: GRPC_CODES[refusal.getStatus()] ?? GRPC_UNKNOWN, message: refusal.message };
}

/**
 * Nest 11.1 and 12.0 let the error of a `@GrpcStreamCall()` go unhandled, so that any guest could end
 * the process. Such a handler gets the call itself, and a callback unless the response is a stream.
 */
function failStreamCall(error: unknown, args: unknown[]): boolean {
  const [call, callback] = args;
  const metadata = grpcMetadata(args);
  if (!metadata || metadata === callback) return false;
  if (!(error instanceof HttpException))
    new Logger('Gatehouse').error('A step failed', traceOf(error));
  const status = grpcStatusOf(
    error instanceof HttpException ? error : new InternalServerErrorException(),
  );
  if (typeof callback === 'function') callback(status, null);
  else (call as EventEmitter).emit('error', status);
  return true;
}

export async function rpcTransport(): Promise<MessageTransport> {
  const { RpcException } = await import('@nestjs/microservices');
  return {
    exchangeFor(plan, args) {
      const metadata = grpcMetadata(args);
      const context = isRecord(args[1]) ? args[1] : undefined;
      const origin = metadata ? grpcOrigin(metadata, args) : packetOrigin(args[0], context);
      return new MessageExchange(plan, origin, metadata ?? context ?? {}, args[0]);
    },
    translate: (refusal, args) =>
      new RpcException(grpcMetadata(args) ? grpcStatusOf(refusal) : payloadOf(refusal)),
    failDirectly: failStreamCall,
  };
}
