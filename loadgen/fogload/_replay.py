"""Plays a trace through a live region, and checks every body."""

import asyncio
import contextlib
import string
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
import httpx
import numpy as np
import uvloop
from yarl import URL

from fogcache._errors import FogError, InputError
from fogcache._overview import FapStatus, RegionStatus
from fogcache._remote import Remote
from fogcache._units import Capacity
from fogcache._wire import TIME_HEADER, TOKEN_HEADER
from fogcache.policy.planning._plans import PLANNERS
from fogcache.ue import Agent, AgentError
from fogload import _bodies
from fogload._fleet import Fleet
from fogload._origin import STATS_PATH
from fogload._progress import note, progress
from fogload._results import Result
from fogload.traces._trace import Access, Trace

_CATALOGUE_BATCH = 5000
_MAX_ERRORS_IN_A_ROW = 500
_FAILURES = (aiohttp.ClientError, TimeoutError, httpx.HTTPError, AgentError)


@dataclass(frozen=True, slots=True)
class Pace:
    """With none of `lockstep`, `rate` and `speed`, requests go as fast as they are answered."""

    lockstep: bool = False
    rate: float | None = None
    speed: float | None = None
    concurrency: int = 8

    def __post_init__(self) -> None:
        if self.lockstep + (self.rate is not None) + (self.speed is not None) > 1:
            raise InputError("choose only one of --lockstep, --rate and --speed")

    def offset(self, index: int, trace_seconds: float) -> float | None:
        """When a request is due, given its distance from the first."""
        if self.rate:
            return index / self.rate
        return trace_seconds / self.speed if self.speed else None


class _Reply(NamedTuple):
    status: int
    cache_status: str
    intact: bool


def header_name(user: str) -> str:
    return quote(user, safe=string.punctuation.replace("%", " "))


def check_region(
    status: RegionStatus, policy: str | None, capacity: Capacity | None, architecture: int | None
) -> None:
    """A replay does not reconfigure a running region, so flags must describe it as it is."""
    if policy not in (None, status.policy):
        raise InputError(f"--policy is {policy}, but the region runs {status.policy}")
    if architecture not in (None, status.architecture):
        raise InputError(
            f"--architecture is {architecture}, but the region's is {status.architecture}"
        )
    if capacity not in (None, held := status.parsed_capacity()):
        raise InputError(f"--capacity differs from the region's, which is {held.describe()}")


def replay(
    trace: Trace,
    remote: Remote,
    pace: Pace,
    warmup: float,
    watch: Callable[[], None] = lambda: None,
) -> Result:
    """`watch` is called as the replay goes on, to look after a local region."""
    before = remote.status()
    catalogue = list(trace.catalogue().items())
    for start in range(0, len(catalogue), _CATALOGUE_BATCH):
        remote.call("PATCH", "/catalogue", dict(catalogue[start : start + _CATALOGUE_BATCH]))
    with contextlib.ExitStack() as stack:
        fleet = None
        if before.architecture == 2:
            fleet = stack.enter_context(contextlib.closing(Fleet(remote, pace.concurrency)))
        run = _Run(before, remote.token, pace, fleet)
        advance = stack.enter_context(progress("replaying", len(trace.accesses), run.describe))

        def step() -> None:
            advance(1)
            watch()

        uvloop.run(run.play(trace, trace.warm_count(warmup), step))
    for cause, count in run.causes.most_common(5):
        note(f"{count:,} requests failed: {cause}")
    after = remote.status()
    if before.learning and after.learning:
        run.result.retrainings = max(after.learning.retrainings - before.learning.retrainings, 0)
    for field in ("prefetches", "prefetched_bytes", "wasted_bytes"):
        counts = [sum(getattr(fap, field) for fap in status.faps) for status in (before, after)]
        setattr(run.result, field, max(counts[1] - counts[0], 0))
    return run.result


class _Run:
    """Errors and corrupt bodies count from the first request, everything else after the warm-up."""

    _session: aiohttp.ClientSession

    def __init__(self, region: RegionStatus, token: str, pace: Pace, fleet: Fleet | None) -> None:
        self.result = Result(region.policy, region.parsed_capacity())
        self.result.reach_hits = 0 if region.policy in PLANNERS else None
        self.causes: Counter[str] = Counter()
        self._faps = [fap for fap in region.faps if not fap.problem]
        if not self._faps:
            raise FogError("no F-AP of the region is ready")
        self._user_header = region.user_header
        self._token = token
        self._pace = pace
        self._fleet = fleet
        self._scoring = False
        self._corrupt = self._errors_in_a_row = 0
        self._latencies: list[float] = []

    def describe(self) -> str:
        score = f"hit ratio {self.result.hit_ratio:.3f}" if self._scoring else "warming up"
        return f"{score}, {self.causes.total() + self._corrupt} failed"

    async def play(self, trace: Trace, warm: int, step: Callable[[], None]) -> None:
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(connect=10, sock_read=90),
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
        ) as self._session:
            await self._origin_requests()
            await self._phase(trace.accesses[:warm], 0, step)
            self._scoring = True
            fetched, started = await self._origin_requests(), time.perf_counter()
            await self._phase(trace.accesses[warm:], warm, step)
            seconds = time.perf_counter() - started
            self.result.origin_fetches = await self._origin_requests() - fetched
            await asyncio.gather(*map(self._settle, self._faps), return_exceptions=True)
        percentiles = np.percentile(self._latencies or [0], [50, 90, 99]) * 1000
        self.result.live = {
            "errors": self.causes.total(),
            "corrupt": self._corrupt,
            "latency_ms": dict(zip(("p50", "p90", "p99"), percentiles.tolist(), strict=True)),
            "requests_per_second": self.result.requests / seconds,
        }
        if self._fleet is not None:
            self.result.live["agents"] = len(self._fleet)
            self.result.live["device_learning_seconds"] = self._fleet.learning_seconds

    async def _phase(self, accesses: list[Access], first: int, step: Callable[[], None]) -> None:
        started = time.perf_counter()

        async def client(queue: Iterator[tuple[int, Access]]) -> None:
            for index, access in queue:
                offset = self._pace.offset(index, access.time - accesses[0].time)
                # A paced request's latency runs from when it was due, so a backlog shows in it.
                due = time.perf_counter() if offset is None else started + offset
                if (early := due - time.perf_counter()) > 0:
                    await asyncio.sleep(early)
                await self._request(first + index, access, min(due, time.perf_counter()))
                step()

        queue = enumerate(accesses)
        clients = 1 if self._pace.lockstep else self._pace.concurrency
        tasks = [asyncio.create_task(client(queue)) for _ in range(clients)]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _request(self, index: int, access: Access, due: float) -> None:
        fap = self._faps[access.place(index) % len(self._faps)]
        headers, hit = self._clock(access.time), False
        try:
            if self._fleet is None:
                hit = await self._finish(fap, due, await self._fetch(access, fap, headers))
            else:
                async with self._fleet.agent(access.user, fap) as agent:
                    reply = await self._fleet.call(partial(_fetch_as, agent, access, headers))
                    hit = await self._finish(fap, due, reply)
                    await self._fleet.call(agent._sync_if_due)
            self._errors_in_a_row = 0
        except _FAILURES as error:
            cause = f"{fap.name}: {str(error) or 'timed out'}"
            self.causes[cause] += 1
            self._errors_in_a_row += 1
            if self._errors_in_a_row >= _MAX_ERRORS_IN_A_ROW:
                raise FogError(f"gave up after {self._errors_in_a_row} errors; {cause}") from error
        if self._scoring:
            self.result.count(access.item.size, hit)

    def _clock(self, now: float) -> dict[str, str]:
        """In lockstep every request needs these: one without can put the region on real time."""
        if not self._pace.lockstep:
            return {}
        return {TIME_HEADER: repr(float(now)), TOKEN_HEADER: self._token}

    async def _fetch(self, access: Access, fap: FapStatus, headers: dict[str, str]) -> _Reply:
        if access.user:
            headers[self._user_header] = header_name(access.user)
            headers[TOKEN_HEADER] = self._token  # which makes the name count from any address
        url = URL(fap.url + access.item.url, encoded=True)
        async with self._session.get(url, headers=headers, allow_redirects=False) as response:
            intact = await _is_intact(response.content, access)
            return _Reply(
                response.status, response.headers.getall("Cache-Status", [""])[-1], intact
            )

    async def _finish(self, fap: FapStatus, due: float, reply: _Reply) -> bool:
        """Account for a reply, and return whether it was a hit."""
        if reply.status != 200:
            raise aiohttp.ClientError(f"status {reply.status}")
        self._corrupt += not reply.intact
        if self._scoring:
            self._latencies.append(time.perf_counter() - due)
        if self._pace.lockstep:
            await self._settle(fap)
        parameters = set(map(str.strip, reply.cache_status.rpartition(",")[2].split(";")[1:]))
        if self._scoring and self.result.reach_hits is not None:
            self.result.reach_hits += "reach" in parameters
        return "hit" in parameters

    async def _settle(self, fap: FapStatus) -> None:
        headers = {"Authorization": f"Bearer {self._token}"}
        async with self._session.post(f"{fap.control_url}/settle", headers=headers) as response:
            response.raise_for_status()

    async def _origin_requests(self) -> int:
        """The origin's own count, so that fetches are measured and not inferred."""
        problem, headers = "", self._clock(0)  # the reply is not stored, so any time will do
        for fap in self._faps:
            try:
                async with self._session.get(
                    fap.url + STATS_PATH, headers=headers, allow_redirects=False
                ) as reply:
                    if reply.status in (502, 504):
                        raise FogError("the region's origin does not answer")
                    return int((await reply.json(content_type=None))["requests"])
            except _FAILURES as error:
                problem = f"{fap.url} does not answer: {error}"
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(
                    "the region's origin is not `fogload origin`, so bodies cannot be checked"
                ) from error
        raise FogError(problem)


def _fetch_as(agent: Agent, access: Access, headers: dict[str, str]) -> _Reply:
    response = agent.get(access.item.url, headers=headers)
    intact = response.content == _bodies.body(access.item.url, 0, access.item.size)
    return _Reply(response.status_code, response.headers.get("Cache-Status", ""), intact)


async def _is_intact(content: aiohttp.StreamReader, access: Access) -> bool:
    """Compares block by block, so that a large object is never held whole."""
    try:
        for block in _bodies.blocks(access.item.url, 0, access.item.size):
            if await content.readexactly(len(block)) != block:
                return False
    except asyncio.IncompleteReadError:
        return False
    return not await content.read(1)
