"""The agent as a local proxy, for apps that cannot embed it."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from functools import partial

import httpx
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from fogcache._control_port import Control
from fogcache._costs import count_learning
from fogcache._ports import listen
from fogcache._service import serving
from fogcache._settings import UeSettings
from fogcache._wire import USER_TOKEN_HEADER
from fogcache.rules._headers import decode, encode, end_to_end, without
from fogcache.ue._agent import Agent, AgentError

log = logging.getLogger(__name__)


class _LocalProxy:
    """Streams every request to the F-AP, as the user's."""

    def __init__(self, agent: Agent, client: httpx.AsyncClient, settings: UeSettings) -> None:
        self._agent = agent
        self._client = client
        self._url = httpx.URL(settings.fap_url)
        self._token = settings.token.get_secret_value()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        query = scope["query_string"]
        headers = without(end_to_end(decode(scope["headers"])), ("host", USER_TOKEN_HEADER))
        has_body = "content-length" in request.headers or "transfer-encoding" in request.headers
        response: Response
        try:
            forwarded = httpx.Request(
                request.method,
                self._url.copy_with(raw_path=scope["raw_path"] + (b"?" + query if query else b"")),
                headers=encode([*headers, (USER_TOKEN_HEADER, self._token)]),
                content=request.stream() if has_body else None,
                extensions={"timeout": self._client.timeout.as_dict()},
            )
            reply = await self._client.send(forwarded, stream=True)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            status = 400 if isinstance(error, httpx.InvalidURL) else 502
            response = PlainTextResponse(f"The F-AP was not reached: {error}\n", status)
            response.headers["Cache-Status"] = "ue; detail=not-forwarded"
            await response(scope, receive, send)
            return
        async with contextlib.aclosing(reply):
            await asyncio.to_thread(self._agent._record, reply)
            response = StreamingResponse(reply.aiter_raw(), reply.status_code)
            response.raw_headers = encode(end_to_end(decode(reply.headers.raw)))
            with contextlib.suppress(httpx.HTTPError):  # left unfinished, the response is cut off
                await response(scope, receive, send)


@contextlib.asynccontextmanager
async def service(settings: UeSettings) -> AsyncIterator[None]:
    public = listen(settings.host, settings.port)
    private = listen(settings.control_host, settings.control_port)
    token = settings.token.get_secret_value()
    logging.getLogger("httpx").setLevel(logging.WARNING)  # it would log the user's history

    with Agent(settings.fap_url, settings.fap_control_url, token, settings.ue_file) as agent:
        agent._on_learning = partial(count_learning, "device")

        async def unready() -> str | None:
            return None if agent._heard_at > 0 else "it has not yet joined the region"

        async with (
            httpx.AsyncClient(timeout=60, trust_env=False) as client,
            serving(Control("fogcache UE", settings.tokens(), unready).build(), private),
            serving(_LocalProxy(agent, client, settings), public),
        ):
            log.info("the UE agent is at http://%s:%d", settings.host, settings.port)
            try:
                yield
            finally:
                with contextlib.suppress(AgentError):
                    await asyncio.to_thread(agent.leave)
