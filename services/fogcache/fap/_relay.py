"""Sends a miss to the F-AP that fetches that URL for the whole region, and brings the answer."""

import asyncio
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing

import aiohttp
from starlette.types import Receive, Send

from fogcache._errors import FogError, UnavailableError
from fogcache._wire import Relayed, RelayedHead, from_json, to_json
from fogcache.fap._exchange import Exchange, Response
from fogcache.fap._fills import Fills
from fogcache.fap._metrics import PEER_BYTES, Outcome
from fogcache.fap._origin import Origin
from fogcache.fap._peers import PeerError, Peers
from fogcache.policy._layout import rank
from fogcache.rules._headers import combine
from fogcache.rules._routing import Route

_RANGE = re.compile(r"bytes ([0-9]+)-")
_BROKEN = (aiohttp.ClientError, TimeoutError, asyncio.IncompleteReadError)


class Relay:
    """The owner sends its status at once, then a length, a `RelayedHead` and the body."""

    def __init__(
        self, peers: Peers, origin: Origin, fills: Fills, routes: list[Route], patience: float
    ) -> None:
        self._routes = routes
        self._peers = peers
        self._origin = origin
        self._fills = fills
        self._patience = patience
        self._unsettled: set[str] = set()

    def owner(self, url: str) -> str | None:
        """The F-AP to ask, or None for this one. It is also where a small object will be stored."""
        peers = self._peers
        if len(peers.members) == 1:
            return None
        living = [fap for fap in peers.members if not peers.is_resting(fap)]
        if peers.left_out:
            living = [fap for fap in living if fap != peers.me.name]
        owner = rank(url, living)[0] if living else None
        return None if owner == peers.me.name else owner

    async def ask(self, owner: str, exchange: Exchange) -> Response:
        message = Relayed(
            exchange.method,
            exchange.target,
            exchange.version,
            exchange.headers,
            exchange.address,
            exchange.route,
            exchange.user,
            exchange.time,
            exchange.lockstep,
            self._peers.me.name,
        )
        self._unsettled.add(owner)
        reply = None
        try:
            reply = await self._peers.open(owner, "fetch", message, self._patience)
            length = int.from_bytes(await reply.content.readexactly(4))
            head = from_json(RelayedHead, await reply.content.readexactly(length))
        except BaseException as error:
            if reply:
                reply.release()
            if not isinstance(error, (PeerError, *_BROKEN)):
                raise
            self._peers.rest(owner)
            raise PeerError(f"{owner} did not take a miss: {error}") from error
        self._fills.note_unshared(exchange.url, head.unshared)

        async def body() -> AsyncGenerator[bytes]:
            try:
                while chunk := await reply.content.readany():
                    PEER_BYTES.value += len(chunk)
                    yield chunk
            except _BROKEN as error:
                raise PeerError(f"{owner} broke off: {error}") from error

        stream, fields = body(), combine(head.headers)
        span = _RANGE.match(fields.get("content-range", ""))
        if (
            head.outcome != Outcome.PASS
            and "content-length" in fields
            and (span or head.status == 200)
        ):
            start = int(span[1]) if span else 0
            stop = start + int(fields["content-length"])
            stream = self._origin.resuming(stream, exchange, fields, start, stop)

        def release() -> None:
            reply.release()

        outcome = Outcome(head.outcome)
        return Response(head.status, head.headers, outcome, head.cache_status, b"", stream, release)

    async def serve(
        self,
        message: Relayed,
        answer: Callable[[Exchange], Awaitable[Response]],
        receive: Receive,
        send: Send,
    ) -> None:
        """The owner's side. It stops when the asking F-AP hangs up."""
        if message.route not in self._routes:
            raise UnavailableError("this F-AP has no such origin configured")
        exchange = Exchange(
            message.method, message.target, message.version, message.headers, message.address
        )
        exchange.route, exchange.url = message.route, message.route.host + message.target
        exchange.user, exchange.time, exchange.lockstep = (
            message.user,
            message.time,
            message.lockstep,
        )
        exchange.fap = message.fap

        async def write(data: bytes, more: bool = True) -> None:
            await send({"type": "http.response.body", "body": data, "more_body": more})

        async def carry() -> None:
            await send({"type": "http.response.start", "status": 200})
            async with aclosing(await answer(exchange)) as response:
                unshared = self._fills.is_unshared(exchange.url)
                head = to_json(
                    RelayedHead(
                        response.status,
                        response.headers,
                        response.outcome,
                        response.cache_status,
                        unshared,
                    )
                )
                await write(
                    len(head).to_bytes(4) + head + response.body, response.stream is not None
                )
                if response.stream:
                    async for chunk in response.stream:
                        await write(chunk)
                    await write(b"", more=False)

        tasks = asyncio.ensure_future(carry()), asyncio.ensure_future(receive())
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
        # After a FogError the response is left unfinished, which the other end sees.
        if tasks[0].done() and not isinstance(error := tasks[0].exception(), FogError | None):
            raise error

    async def settled(self) -> None:
        """The events of relayed requests are in their owners' queues."""
        owners, self._unsettled = self._unsettled, set()
        calls = (self._peers.call(owner, "settle", None, bytes, 60.0) for owner in owners)
        await asyncio.gather(*calls, return_exceptions=True)
