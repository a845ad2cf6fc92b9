"""One client's HTTP/1.1 connection to the public port. httptools does the parsing.

A hot hit is decided inside the parser's callback, with no task and one write, which an ASGI
server cannot do. docs/measurements.md has the rates.
"""

import asyncio
import contextlib
import logging
import socket
import struct
from collections import deque
from collections.abc import AsyncIterator
from http import HTTPStatus
from time import monotonic
from typing import Protocol, cast

import httptools

from fogcache._errors import FogError
from fogcache.fap._exchange import Exchange, Response, refusal
from fogcache.fap._metrics import Outcome
from fogcache.rules._headers import Headers, without

log = logging.getLogger(__name__)

MAX_HEAD = 64 * 1024
MAX_TARGET = 8 * 1024
_MAX_UNREAD = 256 * 1024
_IDLE, _STALLED, _SLOW_HEAD, _LINGER = 75.0, 60.0, 30.0, 2.0
_PHRASES = {status.value: status.phrase for status in HTTPStatus}


class Handler(Protocol):
    def answer_at_once(self, exchange: Exchange) -> tuple[bytes, bytes] | None: ...
    async def answer(self, exchange: Exchange) -> Response: ...
    def sign(self, response: Response) -> Headers: ...
    def account(self, exchange: Exchange, response: Response, sent: int, wait: float) -> None: ...


def serialise(status: int, headers: Headers) -> bytes:
    """The status line and the field lines, with no blank line after them."""
    lines = "".join([f"{name}: {value}\r\n" for name, value in headers])
    return f"HTTP/1.1 {status} {_PHRASES.get(status, '')}\r\n{lines}".encode("latin-1")


class _Turn:
    """A request that waits for its answer, with what has arrived of its body."""

    def __init__(self, exchange: Exchange, keep_alive: bool, verdict: Response | None) -> None:
        self.exchange = exchange
        self.keep_alive = keep_alive
        self.verdict = verdict
        self.chunks: deque[bytes] = deque()
        self.unread = 0
        self.complete = self.answered = self.invited = False
        self.arrival = asyncio.Event()


class Connection(asyncio.Protocol):
    """Requests are answered one at a time, in order. Neither side can make it buffer much."""

    def __init__(self, handler: Handler, connections: set["Connection"]) -> None:
        self._handler = handler
        self._connections = connections
        self._parser = httptools.HttpRequestParser(self)
        self._target = b""
        self._headers: Headers = []
        self._head_bytes = 0
        self._head_since = 0.0
        self._receiving: _Turn | None = None
        self._turns: deque[_Turn] = deque()
        self._task: asyncio.Task[None] | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._loop = asyncio.get_running_loop()
        self._held: tuple[bytes, bytes] | None = None
        self._replay = b""
        self._deaf = self._ended = self._paused = self._lingering = False
        self._stirred = True
        self._quiet_since = 0.0
        self._unsent = 0

    # The transport's callbacks

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._address = str((transport.get_extra_info("peername") or [""])[0])
        self._connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.discard(self)
        self._deaf = True
        del self._parser  # it refers back to this object
        if self._task:
            self._task.cancel()

    def data_received(self, data: bytes) -> None:
        if self._deaf:
            return
        self._stirred = True
        self._head_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            replay, self._replay = self._replay, b""
            self._parser = httptools.HttpRequestParser(self)
            self.data_received(replay + data[upgrade.args[0] :])
        except httptools.HttpParserCallbackError:
            log.exception("a request could not be handled")
            self._transport.abort()
        except httptools.HttpParserError as error:
            self._reject(400, f"The request is malformed: {error}")
        else:
            # The count starts at the first read that lies wholly within a head or a trailer.
            if self._head_bytes > MAX_HEAD + 4096:
                self._reject(431, f"The header is over {MAX_HEAD} bytes.")

    def eof_received(self) -> bool:
        """A client may close its own side and still wait for the answer."""
        self._ended = True
        self._flush()
        return self._task is not None and self._receiving is None

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._stirred = True
        self._writable.set()

    # The parser's callbacks

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._receiving is None:  # or else it is a trailer
            self._headers.append(
                (name.decode("latin-1").lower(), value.decode("latin-1").rstrip(" \t"))
            )

    def on_headers_complete(self) -> None:
        parser = self._parser
        too_long = self._head_bytes > MAX_HEAD and self._head_size() > MAX_HEAD
        method, target = parser.get_method().decode(), self._target.decode("latin-1")
        exchange = Exchange(method, target, parser.get_http_version(), self._headers, self._address)
        self._target, self._headers, self._head_bytes, self._head_since = b"", [], 0, 0.0
        if self._deaf:
            return None
        if too_long:
            return self._reject(431, f"The header is over {MAX_HEAD} bytes.")
        if len(target) > MAX_TARGET:
            return self._reject(414, f"The URL is over {MAX_TARGET} bytes.")
        if parser.should_upgrade():
            return self._decline_upgrade(exchange)
        keep_alive = parser.should_keep_alive()
        if self._held:
            self._flush()
        is_free = keep_alive and self._task is None and self._writable.is_set()
        if is_free and (answer := self._handler.answer_at_once(exchange)):
            # Written once every ready connection has been read. Writes in a run wake the reading
            # side less often, and each kind of work keeps the processor's caches to itself.
            self._held = answer
            self._loop.call_soon(self._flush)
            return None
        fields = exchange.fields
        turn = _Turn(exchange, keep_alive, None)
        if fields.get("transfer-encoding", "chunked").lower() != "chunked":
            return self._reject(501, "The only transfer coding understood is chunked.")
        if "transfer-encoding" in fields or int(fields.get("content-length", 0)):
            exchange.upload = self._upload(turn)
            self._receiving = turn
        return self._queue(turn)

    def on_body(self, chunk: bytes) -> None:
        self._head_bytes = 0
        if (turn := self._receiving) and not turn.answered:
            turn.chunks.append(chunk)
            turn.unread += len(chunk)
            turn.arrival.set()
            self._regulate()

    def on_message_complete(self) -> None:
        if turn := self._receiving:
            turn.complete = True
            turn.arrival.set()
            self._receiving, self._head_bytes = None, 0

    # The server's calls

    def watch(self, now: float) -> None:
        """Called every so often, to end a connection that has stopped moving."""
        unsent = self._transport.get_write_buffer_size()
        if self._stirred or unsent != self._unsent:
            self._stirred, self._unsent, self._quiet_since = False, unsent, now
        self._head_since = (self._head_since or now) if self._head_bytes and not self._task else 0.0
        if unsent or (self._receiving and not self._paused):
            patience = _STALLED
        elif self._task:
            return  # the origin has its own timeout
        else:
            patience = _LINGER if self._lingering else _IDLE
        if now - self._quiet_since > patience or now - (self._head_since or now) > _SLOW_HEAD:
            self.abort() if unsent else self._transport.close()

    def finish(self) -> None:
        """Close once the response under way, if any, has been sent."""
        self._ended = True
        self._flush()
        if self._task is None:
            self._transport.close()

    def abort(self) -> None:
        """With a reset, so that even a body that ends with the connection does not look whole."""
        with contextlib.suppress(OSError, AttributeError):
            raw = self._transport.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()

    # Answering

    def _flush(self) -> None:
        held, self._held = self._held, None
        if held and not self._transport.is_closing():
            self._transport.writelines(held)

    def _head_size(self) -> int:
        return len(self._target) + sum(len(name) + len(value) + 4 for name, value in self._headers)

    def _decline_upgrade(self, exchange: Exchange) -> None:
        """The parser skips the body of an Upgrade, so it is fed the request again without one."""
        if exchange.method == "CONNECT":
            self._reject(405, "This is not a forward proxy.")
            return
        lines = [f"{exchange.method} {exchange.target} HTTP/{exchange.version}"]
        lines += [f"{name}: {value}" for name, value in without(exchange.headers, ("upgrade",))]
        self._replay = "\r\n".join([*lines, "", ""]).encode("latin-1")

    def _reject(self, status: int, text: str) -> None:
        if self._receiving:  # its answer may have begun
            self.abort()
        elif not self._deaf and (not self._turns or self._turns[-1].keep_alive):
            exchange = Exchange("-", "-", "1.1", [], self._address)
            self._queue(_Turn(exchange, False, refusal(status, text)))
        self._deaf = True

    def _queue(self, turn: _Turn) -> None:
        self._turns.append(turn)
        if self._task is None:
            self._task = asyncio.create_task(self._take_turns())
        else:
            self._regulate()

    def _regulate(self) -> None:
        full = len(self._turns) > 1 or (bool(self._turns) and self._turns[0].unread > _MAX_UNREAD)
        if full != self._paused and not self._transport.is_closing():
            self._paused, self._stirred = full, True
            self._transport.pause_reading() if full else self._transport.resume_reading()

    async def _upload(self, turn: _Turn) -> AsyncIterator[bytes]:
        if turn.exchange.fields.get("expect", "").lower() == "100-continue" and not turn.answered:
            turn.invited = True
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        while turn.chunks or not turn.complete:
            if turn.chunks:
                turn.unread -= len(turn.chunks[0])
                self._regulate()
                yield turn.chunks.popleft()
            else:
                turn.arrival.clear()
                await turn.arrival.wait()

    async def _take_turns(self) -> None:
        try:
            while self._turns:
                await self._writable.wait()
                turn = self._turns[0]
                await self._respond(turn)
                turn.answered = self._stirred = True
                self._turns.popleft()
                if not turn.keep_alive or (self._ended and not self._turns):
                    self._close()
                self._regulate()
        except FogError as error:
            log.warning("the response for %r was cut short: %s", turn.exchange.target, error)
            self._transport.close() if turn.exchange.version == "1.1" else self.abort()
        except Exception:
            log.exception("the response for %r failed", turn.exchange.target)
            self.abort()
        finally:
            self._task = None

    def _close(self) -> None:
        """Closing while the client still sends would reset the connection, and lose the answer."""
        self._turns.clear()
        self._lingering = not self._ended and (self._deaf or self._receiving is not None)
        self._deaf, self._receiving = True, None
        if not self._transport.is_closing():
            self._transport.write_eof() if self._lingering else self._transport.close()

    async def _respond(self, turn: _Turn) -> None:
        exchange, started = turn.exchange, monotonic()
        response = turn.verdict or await self._handler.answer(exchange)
        wait, sent = monotonic() - started, 0
        try:
            head, has_body, chunked = self._frame(turn, response)
            chunk = response.body if has_body else b""
            self._write(head, chunk, chunked)
            sent = len(chunk)
            response.body = chunk = b""
            if has_body and response.stream:
                await self._writable.wait()
                async for chunk in response.stream:
                    self._write(b"", chunk, chunked)
                    sent += len(chunk)
                    await self._writable.wait()
            if chunked:
                self._write(b"0\r\n\r\n", b"", chunked=False)
        except FogError:
            response.outcome = Outcome.ERROR
            raise
        finally:
            self._handler.account(exchange, response, sent, wait)
            await response.aclose()

    def _frame(self, turn: _Turn, response: Response) -> tuple[bytes, bool, bool]:
        exchange, headers = turn.exchange, self._handler.sign(response)
        has_body = exchange.method != "HEAD" and response.status not in (204, 304)
        unframed = has_body and all(name != "content-length" for name, _ in headers)
        chunked = unframed and exchange.version == "1.1"
        # A client that was never invited to send its body may or may not send it.
        uninvited = "expect" in exchange.fields and exchange.upload and not turn.invited
        if (unframed and not chunked) or uninvited or (self._ended and len(self._turns) == 1):
            turn.keep_alive = False
        if chunked:
            headers.append(("transfer-encoding", "chunked"))
        if not turn.keep_alive or exchange.version != "1.1":
            headers.append(("connection", "keep-alive" if turn.keep_alive else "close"))
        return serialise(response.status, headers) + b"\r\n", has_body, chunked

    def _write(self, head: bytes, chunk: bytes, chunked: bool) -> None:
        if self._transport.is_closing():
            raise asyncio.CancelledError
        if chunked and chunk:
            self._transport.writelines((head + b"%x\r\n" % len(chunk), chunk, b"\r\n"))
        else:
            self._transport.writelines((head, chunk))
