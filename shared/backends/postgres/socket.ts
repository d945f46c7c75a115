import { Socket, type SocketConstructorOpts } from "node:net";

const BUFFER_BYTES = 65_536;

/**
 * A socket for `pg` that hands each read straight to its `data` listeners. A stream would queue a tick at each read,
 * ahead of the step that waits for the answer. Under TLS it is another socket that `pg` listens to.
 */
export function socketFor({ ssl }: { ssl?: unknown } = {}): Socket {
  if (ssl) return new Socket();
  const buffer = Buffer.allocUnsafe(BUFFER_BYTES);
  const callback = (length: number) => {
    // `pg` keeps the part of a message that has come, and the next read would overwrite it.
    const chunk = Buffer.allocUnsafe(length);
    buffer.copy(chunk, 0, 0, length);
    socket.emit("data", chunk);
  };
  const socket = new Socket({ onread: { buffer, callback } } as SocketConstructorOpts);
  return socket;
}
