"""What every service shares: its server, its periodic work and its shutdown."""

import asyncio
import contextlib
import logging
import resource
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator

import uvicorn
import uvloop
from prometheus_client import (
    disable_created_metrics,
)
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from fogcache._logs import event

log = logging.getLogger(__name__)
# Longer than our clients keep an idle connection, so it is never closed under a request.
_KEEP_ALIVE = 75
_DRAIN_SECONDS = 5
_MAX_HEAD = 64 * 1024
_SLOW_HEAD = 30.0
_MAX_CONNECTIONS = 8192
_FILES = 65_536


class _Protocol(HttpToolsProtocol):
    """uvicorn sets no limit to a request's head, in bytes or in time."""

    _head_bytes: int | None = 0  # None within a body
    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._deadline = self.loop.call_later(_KEEP_ALIVE, transport.close)

    def connection_lost(self, exc: Exception | None) -> None:
        self._cancel_deadline()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes and self._head_bytes > _MAX_HEAD:
            self.send_400_response(f"The header is over {_MAX_HEAD} bytes.")
        elif self._head_bytes and not self._deadline:
            self._deadline = self.loop.call_later(_SLOW_HEAD, self.transport.close)

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        self._cancel_deadline()
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()

    def _cancel_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline = None


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """A process may run two servers, so `run` takes the signals for both."""
        yield


@contextlib.asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket) -> AsyncIterator[None]:
    """Serve for the length of the block, then give open responses a few seconds to end."""
    config = uvicorn.Config(
        app,
        interface="asgi3",
        http=_Protocol,
        limit_concurrency=_MAX_CONNECTIONS,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        timeout_keep_alive=_KEEP_ALIVE,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await task


class Chore:
    """Background work that is repeated until it is cancelled, whatever goes wrong in one round."""

    def __init__(
        self,
        name: str,
        step: Callable[[], Awaitable[None]],
        pause: float,
        expected: tuple[type[Exception], ...] = (),
    ) -> None:
        self._task = asyncio.create_task(self._repeat(name, step, pause, expected), name=name)

    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def stop(self) -> None:
        # A client library may swallow a cancellation that coincides with its own timeout.
        while not self._task.done():
            self._task.cancel()
            await asyncio.wait([self._task], timeout=0.1)

    @staticmethod
    async def _repeat(
        name: str,
        step: Callable[[], Awaitable[None]],
        pause: float,
        expected: tuple[type[Exception], ...],
    ) -> None:
        failing = False
        while True:
            try:
                await step()
            except Exception as error:
                if not failing:  # once for each outage
                    unexpected = not isinstance(error, expected)
                    extra = event("chore_failed", chore=name)
                    log.warning(
                        "%s failed: %s",
                        name,
                        str(error) or repr(error),
                        exc_info=unexpected,
                        extra=extra,
                    )
                failing = True
                await asyncio.sleep(max(pause, 0.5))
            else:
                if failing:
                    log.info("%s works again", name, extra=event("chore_recovered", chore=name))
                failing = False
                await asyncio.sleep(pause)


def run(service: contextlib.AbstractAsyncContextManager[None]) -> None:
    """Keep `service` open until SIGINT or SIGTERM."""
    raise_file_limit(_FILES)
    disable_created_metrics()  # type: ignore[no-untyped-call]

    async def forever() -> None:
        async with service:
            await asyncio.Event().wait()

    with contextlib.suppress(asyncio.CancelledError):
        uvloop.run(_until_signal(forever()))


def raise_file_limit(wanted: int) -> int:
    """Return how many files the process may then have open, up to `wanted`."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = wanted if hard == resource.RLIM_INFINITY else min(hard, wanted)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return wanted


async def _until_signal(work: Coroutine[None, None, None]) -> None:
    task = asyncio.create_task(work)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(
            number, lambda: task.cancelling() or task.cancel()
        )
    await task
