"""A service's control port: who may call it, how much they may send, and the routes all share."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, REGISTRY, Counter, generate_latest
from pydantic import BaseModel, ValidationError
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fogcache._errors import UnavailableError
from fogcache._tokens import Tokens
from fogcache._wire import from_json, to_json

T = TypeVar("T")

MAX_BODY = 16 * 2**20
_MAX_INTERNAL_BODY = 2**30  # a snapshot of the directory
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_REFUSALS = Counter("fogcache_control_refusals_total", "Control calls refused.", ["cause"])
_NO_TOKEN, _TOO_LARGE = _REFUSALS.labels("token"), _REFUSALS.labels("size")

_SCHEME = HTTPBearer(auto_error=False)
Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(_SCHEME)]


class Problem(BaseModel):
    detail: str


_PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem} for status in (400, 401, 403, 404, 409, 413, 422, 503)
}


class Control:
    """Every path needs the token unless it is made open, and that is checked before any body."""

    def __init__(
        self, title: str, tokens: Tokens, unready: Callable[[], Awaitable[str | None]]
    ) -> None:
        """`unready` returns what stands between the service and its work, if anything does."""
        self._tokens = tokens
        self._internal: dict[str, ASGIApp] = {}
        self._app = FastAPI(title=title, version=version("fogcache"), openapi_url=None)
        self.api = APIRouter(dependencies=[Depends(_SCHEME)], responses=_PROBLEMS)
        # Each route of the first checks for itself whose token it has. The second's need none.
        self.user_api, self.open_api = APIRouter(responses=_PROBLEMS), APIRouter()

        @self.open_api.get("/healthz", response_class=PlainTextResponse)
        async def healthz() -> str:
            """The process is alive."""
            return "ok\n"

        @self.open_api.get("/readyz", response_class=PlainTextResponse, responses={503: {}})
        async def readyz() -> Response:
            """200 if the service can do its work, else 503 with the cause."""
            cause = await unready()
            return PlainTextResponse(f"{cause or 'ok'}\n", 503 if cause else 200)

        @self.open_api.get("/metrics", response_class=PlainTextResponse)
        async def metrics() -> Response:
            """Prometheus metrics."""
            return Response(generate_latest(REGISTRY), media_type=CONTENT_TYPE_PLAIN_0_0_4)

        @self.api.get("/openapi.json", include_in_schema=False)
        async def openapi() -> dict[str, Any]:
            return self._app.openapi()

        @self._app.exception_handler(UnavailableError)
        async def unavailable(_: Request, error: UnavailableError) -> Response:
            return JSONResponse({"detail": str(error)}, 503)

        @self._app.exception_handler(RequestValidationError)
        async def invalid(_: Request, error: RequestValidationError) -> Response:
            """The input is not echoed: it may be large, or no valid JSON."""
            problem = max(error.errors()[:2], key=lambda each: len(each["loc"]))
            place = ".".join(map(str, problem["loc"]))[:200].encode(errors="replace").decode()
            return JSONResponse({"detail": f"{place}: {problem['msg']}"}, 422)

    def build(self) -> ASGIApp:
        for router in (self.open_api, self.api, self.user_api):
            self._app.include_router(router)
        routes = (*self.open_api.routes, *self.user_api.routes)
        unguarded = {getattr(route, "path", "") for route in routes}

        async def app(scope: Scope, receive: Receive, send: Send) -> None:
            headers, internal = Headers(scope=scope), self._internal.get(scope["path"])
            limit = _MAX_INTERNAL_BODY if internal else MAX_BODY
            try:
                if scope["path"] not in unguarded:
                    self._check(headers.get("authorization", ""))
                _check_size(int(headers.get("content-length", 0)), limit)
                await (internal or self._app)(scope, _limited(receive, limit), send)
            except HTTPException as error:
                refusal = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
                await refusal(scope, receive, send)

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
            try:
                await answer(from_json(kind, await Request(scope, receive).body()), receive, send)
            except UnavailableError as error:
                await _send(send, 503, str(error).encode())
            except (ValidationError, ClientDisconnect) as error:
                await _send(send, 422, str(error).encode())

        self._internal[f"/_internal/{name}"] = endpoint

    def _check(self, authorization: str) -> None:
        scheme, _, token = authorization.partition(" ")
        if not (self._tokens.accepts(token) and scheme.lower() == "bearer"):
            _NO_TOKEN.inc()
            raise HTTPException(401, "send the region's token as a bearer token", _CHALLENGE)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        _TOO_LARGE.inc()
        raise HTTPException(413, f"a body is at most {limit} bytes")


def _limited(receive: Receive, limit: int) -> Receive:
    size = 0

    async def counting() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        _check_size(size, limit)
        return message

    return counting


async def _send(send: Send, status: int, body: bytes) -> None:
    headers = [(b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
