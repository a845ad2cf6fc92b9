"""Calls to the private routes of other F-APs and of the predictor."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import aiohttp

from fogcache._costs import count_signalling
from fogcache._errors import FogError
from fogcache._wire import Member, from_json, to_json

T = TypeVar("T")

TIMEOUT = 3.0
_SIGNALLING = dict.fromkeys(("report", "decisions", "snapshot", "directory", "forget"), "fap")
_SIGNALLING |= dict.fromkeys(("predict", "visit", "farewell", "upload"), "predictor")


class PeerError(FogError):
    """Another service did not answer, or refused."""


class Peers:
    """`members` is the region as last heard from the store. `local` holds this F-AP's handlers."""

    def __init__(self, me: Member, token: str) -> None:
        self.me = me
        self.members = {me.name: me}
        self.local: dict[str, Callable[[Any], Awaitable[Any]]] = {}
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            headers={"Authorization": f"Bearer {token}"},
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def call(
        self, fap: str, route: str, message: object, reply: type[T], timeout: float = TIMEOUT
    ) -> T:
        """Call an F-AP by name. A call to this one skips HTTP."""
        if fap == self.me.name:
            try:
                answer: T = await self.local[route](message)
            except FogError as error:
                raise PeerError(str(error)) from error
            return answer
        if fap not in self.members:
            raise PeerError(f"{fap} is not in the region")
        return await self.post(self.members[fap].control_url, route, message, reply, timeout)

    async def post(
        self, url: str, route: str, message: object, reply: type[T], timeout: float = TIMEOUT
    ) -> T:
        data = to_json(message)
        try:
            async with self._session.post(
                f"{url}/_internal/{route}",
                data=data,
                timeout=aiohttp.ClientTimeout(timeout),
                allow_redirects=False,
            ) as response:
                body = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise PeerError(f"{url} did not answer: {str(error) or 'timed out'}") from error
        if link := _SIGNALLING.get(route):
            count_signalling(link, len(data) + len(body))
        if response.status != 200:
            cause = body[:200].decode(errors="replace")
            raise PeerError(f"{url} answered {response.status}: {cause}")
        return body if reply is bytes else from_json(reply, body)  # type: ignore[return-value]

    async def aclose(self) -> None:
        await self._session.close()
