// Feeds requests to a server through sockets that exist only in memory. What is left is the CPU time of
// Node's HTTP code, Nest and the package, without the kernel's share and its noise.
import { Socket } from 'node:net';

const CONNECTIONS = 16;

class MemorySocket extends Socket {
  constructor(onResponse) {
    super();
    this.onResponse = onResponse;
  }

  get remoteAddress() {
    return '127.0.0.1';
  }

  _read() {}

  _write(chunk, _encoding, done) {
    if (typeof chunk === 'string' && chunk.startsWith('HTTP/1.1 '))
      setImmediate(() => this.onResponse(this, Number(chunk.slice(9, 12))));
    // A real socket has to turn text into bytes too.
    if (typeof chunk === 'string') Buffer.from(chunk);
    done();
  }

  _writev(chunks, done) {
    for (const { chunk } of chunks) this._write(chunk, undefined, () => {});
    done();
  }
}

/** Gives a function that sends the next `count` requests, which take turns with `headers`. The connections stay open. */
export function feederOf(server, { path, headers, status }) {
  const requests = headers.map((line) =>
    Buffer.from(`GET ${path} HTTP/1.1\r\nhost: bench\r\n${line}\r\n\r\n`),
  );
  let [sent, answered, last] = [0, 0, 0];
  let finish;
  const send = (socket) => sent < last && socket.push(requests[sent++ % requests.length]);
  const onResponse = (socket, actual) => {
    if (actual !== status) throw new Error(`${path} answered ${actual}`);
    send(socket);
    if (++answered === last) finish();
  };
  const sockets = Array.from({ length: CONNECTIONS }, () => new MemorySocket(onResponse));
  for (const socket of sockets) server.emit('connection', socket);
  return (count) =>
    new Promise((resolve) => {
      [last, finish] = [last + count, resolve];
      sockets.forEach(send);
    });
}
