"""Calls to the private routes of other F-APs and of the predictor."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import aiohttp

from fogcache._costs import count_signalling
from fogcache._errors import FogError
from fogcache._tasks import Tasks
from fogcache._tokens import Tokens
from fogcache._wire import Member, from_json, to_json

T = TypeVar("T")

TIMEOUT = 3.0
_REMEMBERED = 600.0
_PROBE_TIMEOUT, _PROBE_PAUSE = 1.0, 0.2
_SIGNALLING = dict.fromkeys(("report", "decisions", "snapshot", "directory", "forget"), "fap")
_SIGNALLING |= dict.fromkeys(("move", "choice"), "fap")
_SIGNALLING |= dict.fromkeys(("predict", "observe", "visit", "farewell", "upload"), "predictor")


class PeerError(FogError):
    """Another service did not answer, or refused."""


class PeerTimeoutError(PeerError):
    pass


class Peers:
    """`members` is the region as last heard of. `local` holds this F-AP's handlers.

    This F-AP is always in `members`, even while it is `left_out` of the others' own lists.
    """

    def __init__(self, me: Member, tokens: Tokens) -> None:
        self.me = me
        self.heard_at = 0.0  # when another F-AP last answered
        self._tokens = tokens
        self.members = {me.name: me}
        self.left_out = False
        self._met = {me.name: (me, time.monotonic())}
        self._resting: set[str] = set()
        self._probes = Tasks()
        self.local: dict[str, Callable[[Any], Awaitable[Any]]] = {}
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            read_bufsize=256 * 1024,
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
        answer = await self.post(self._control_url(fap), route, message, reply, timeout)
        self.heard_at = time.monotonic()
        return answer

    async def call_while(
        self, needed: Callable[[], bool], fap: str, route: str, message: object, timeout: float
    ) -> None:
        """A long call, given up once it is not `needed`: a frozen F-AP never hangs up."""
        call = asyncio.ensure_future(self.call(fap, route, message, bytes, timeout))
        try:
            while not (await asyncio.wait([call], timeout=0.25))[0]:
                if not needed():
                    raise PeerError(f"{fap} did not answer before it lost its place")
        finally:
            call.cancel()
        call.result()

    def rest(self, fap: str) -> None:
        """Spare clients the wait for an F-AP that has just failed, until it answers again."""
        if fap not in self._resting:
            self._resting.add(fap)
            self._probes.spawn(self._probe(fap)).add_done_callback(
                lambda _: self._resting.remove(fap)
            )

    def is_resting(self, fap: str) -> bool:
        return fap in self._resting

    async def _probe(self, fap: str) -> None:
        while fap in self.members:
            with contextlib.suppress(PeerError):
                await self.call(fap, "clock", None, float, _PROBE_TIMEOUT)
                return
            await asyncio.sleep(_PROBE_PAUSE)

    async def open(
        self, fap: str, route: str, message: object, patience: float
    ) -> aiohttp.ClientResponse:
        """Start a streamed reply. Its status must come promptly; each read has `patience`."""
        async with asyncio.timeout(TIMEOUT):
            response = await self._session.post(
                f"{self._control_url(fap)}/_internal/{route}",
                data=to_json(message),
                headers=self._credentials(),
                timeout=aiohttp.ClientTimeout(sock_read=patience),
                allow_redirects=False,
            )
        if response.status != 200:
            response.release()
            raise PeerError(f"{fap} answered {response.status}")
        return response

    def meet(self, members: dict[str, Member]) -> None:
        now = time.monotonic()
        self.left_out = self.me.name not in members
        self.members = members = dict(sorted(({self.me.name: self.me} | members).items()))
        self._met = {name: met for name, met in self._met.items() if now - met[1] < _REMEMBERED}
        self._met |= {name: (member, now) for name, member in members.items()}

    def recent_members(self) -> list[str]:
        return list(self._met)

    def _credentials(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self._tokens.current}"}

    def _control_url(self, fap: str) -> str:
        if fap not in self._met:
            raise PeerError(f"{fap} is not in the region")
        return self._met[fap][0].control_url

    async def post(
        self, url: str, route: str, message: object, reply: type[T], timeout: float = TIMEOUT
    ) -> T:
        data = to_json(message)
        try:
            async with self._session.post(
                f"{url}/_internal/{route}",
                data=data,
                headers=self._credentials(),
                timeout=aiohttp.ClientTimeout(timeout),
                allow_redirects=False,
            ) as response:
                body = await response.read()
        except TimeoutError as error:
            raise PeerTimeoutError(f"{url} did not answer: timed out") from error
        except aiohttp.ClientError as error:
            raise PeerError(f"{url} did not answer: {error}") from error
        if link := _SIGNALLING.get(route):
            count_signalling(link, len(data) + len(body))
        if response.status != 200:
            cause = body[:200].decode(errors="replace")
            raise PeerError(f"{url} answered {response.status}: {cause}")
        return body if reply is bytes else from_json(reply, body)  # type: ignore[return-value]

    async def aclose(self) -> None:
        await self._probes.aclose()
        await self._session.close()
