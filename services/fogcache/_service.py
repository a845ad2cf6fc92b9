"""What every service shares: its sockets, its control port, its periodic work and its shutdown."""

import asyncio
import contextlib
import hmac
import logging
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from importlib.metadata import version
from typing import Annotated, Any, TypeVar

import uvicorn
import uvloop
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    REGISTRY,
    disable_created_metrics,
    generate_latest,
)
from pydantic import ValidationError
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from fogcache._errors import FogError
from fogcache._wire import from_json, to_json

log = logging.getLogger(__name__)
T = TypeVar("T")

# Longer than our clients keep an idle connection, so it is never closed under a request.
_KEEP_ALIVE = 75
DRAIN_SECONDS = 5

Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


class UnavailableError(FogError):
    """A control route cannot do its work just now. The caller gets 503 and the message."""


class Control:
    """A service's control port. All but health and metrics need the token."""

    def __init__(
        self, title: str, token: str, unready: Callable[[], Awaitable[str | None]]
    ) -> None:
        """`unready` returns what stands between the service and its work, if anything does."""
        self._token = token
        self._internal: dict[str, ASGIApp] = {}
        self._app = FastAPI(title=title, version=version("fogcache"), openapi_url=None)
        self.api = APIRouter(dependencies=[Depends(self._require_token)])
        self.user_api = APIRouter()  # each of its routes checks for itself whose token it has

        @self._app.get("/healthz", response_class=PlainTextResponse)
        async def healthz() -> str:
            """The process is alive."""
            return "ok\n"

        @self._app.get("/readyz", response_class=PlainTextResponse)
        async def readyz() -> Response:
            """200 if the service can do its work, else 503 with the cause."""
            cause = await unready()
            return PlainTextResponse(f"{cause or 'ok'}\n", 503 if cause else 200)

        @self._app.get("/metrics", response_class=PlainTextResponse)
        async def metrics() -> Response:
            """Prometheus metrics."""
            return Response(generate_latest(REGISTRY), media_type=CONTENT_TYPE_PLAIN_0_0_4)

        @self.api.get("/openapi.json", include_in_schema=False)
        async def openapi() -> dict[str, Any]:
            return self._app.openapi()

        @self._app.exception_handler(UnavailableError)
        async def unavailable(_: Request, error: UnavailableError) -> Response:
            return JSONResponse({"detail": str(error)}, 503)

    def build(self) -> ASGIApp:
        self._app.include_router(self.api)
        self._app.include_router(self.user_api)

        async def app(scope: Scope, receive: Receive, send: Send) -> None:
            await self._internal.get(scope["path"], self._app)(scope, receive, send)

        return app

    def internal(self, name: str, kind: type[T], handle: Callable[[T], Awaitable[Any]]) -> None:
        """A private route between services: one wire message in, a message or bytes out."""

        async def answer(message: T, receive: Receive, send: Send) -> None:
            reply = await handle(message)
            await _send(send, 200, reply if isinstance(reply, bytes) else to_json(reply))

        self.internal_stream(name, kind, answer)

    def internal_stream(
        self, name: str, kind: type[T], answer: Callable[[T, Receive, Send], Awaitable[None]]
    ) -> None:
        """Private routes are bare ASGI: hits pass through them, and FastAPI costs too much."""

        async def endpoint(scope: Scope, receive: Receive, send: Send) -> None:
            request = Request(scope, receive)
            try:
                scheme, _, token = request.headers.get("authorization", "").partition(" ")
                self._check(token if scheme.lower() == "bearer" else "")
                await answer(from_json(kind, await request.body()), receive, send)
            except HTTPException as error:
                await _send(send, error.status_code, error.detail.encode())
            except UnavailableError as error:
                await _send(send, 503, str(error).encode())
            except (ValidationError, ClientDisconnect) as error:
                await _send(send, 422, str(error).encode())

        self._internal[f"/_internal/{name}"] = endpoint

    async def _require_token(self, credentials: Bearer) -> None:
        self._check(credentials.credentials if credentials else "")

    def _check(self, token: str) -> None:
        if not is_token(token, self._token):
            raise HTTPException(
                401, "send the region's token as a bearer token", {"WWW-Authenticate": "Bearer"}
            )


async def _send(send: Send, status: int, body: bytes) -> None:
    headers = [(b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


def is_token(given: str, token: str) -> bool:
    return hmac.compare_digest(given.encode(), token.encode())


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
        http="httptools",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        timeout_keep_alive=_KEEP_ALIVE,
        timeout_graceful_shutdown=DRAIN_SECONDS,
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
                    log.warning("%s failed: %r", name, error, exc_info=unexpected)
                failing = True
                await asyncio.sleep(max(pause, 0.5))
            else:
                if failing:
                    log.info("%s works again", name)
                failing = False
                await asyncio.sleep(pause)


def run(service: contextlib.AbstractAsyncContextManager[None], log_level: str) -> None:
    """Keep `service` open until SIGINT or SIGTERM."""
    logging.basicConfig(
        level=log_level.upper(), format="%(asctime)s %(levelname)s %(name)s: %(message)s"
    )
    logging.getLogger("uvicorn").setLevel(logging.WARNING)
    disable_created_metrics()  # type: ignore[no-untyped-call]

    async def forever() -> None:
        async with service:
            await asyncio.Event().wait()

    with contextlib.suppress(asyncio.CancelledError):
        uvloop.run(_until_signal(forever()))


async def _until_signal(work: Coroutine[None, None, None]) -> None:
    task = asyncio.create_task(work)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(
            number, lambda: task.cancelling() or task.cancel()
        )
    await task
