"""Architecture II's devices for a replay: a real agent, with its own file, for each user."""

import asyncio
import contextlib
import tempfile
from collections import OrderedDict, defaultdict
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

import httpx

from fogcache._costs import count_learning
from fogcache._overview import FapStatus
from fogcache._remote import Remote
from fogcache._service import raise_file_limit
from fogcache.ue import Agent

T = TypeVar("T")

_MAX_OPEN = 500
_FILES_AN_AGENT = 3
_SPARE_FILES = 128


class Fleet:
    """When too many are open, the least recently used is closed. It restarts from its file."""

    def __init__(self, remote: Remote, concurrency: int) -> None:
        self.learning_seconds = 0.0
        self._remote = remote
        self._folder = tempfile.TemporaryDirectory(prefix="fogload-devices-")
        self._threads = ThreadPoolExecutor(concurrency)
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=None)
        self._client = httpx.Client(timeout=90, trust_env=False, limits=limits)
        self._agents: OrderedDict[str, tuple[Agent, str]] = OrderedDict()
        self._devices: dict[str, tuple[str, Path]] = {}
        self._busy: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        files = raise_file_limit(8192) - _SPARE_FILES - 8 * concurrency
        self._max_open = max(min(_MAX_OPEN, files // _FILES_AN_AGENT), 1)

    def __len__(self) -> int:
        return len(self._devices)

    async def call(self, function: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, function)

    @contextlib.asynccontextmanager
    async def agent(self, user: str, fap: FapStatus) -> AsyncIterator[Agent]:
        """The user's agent, handed over to `fap`. A device does one thing at a time."""
        async with self._busy[user]:
            if user in self._agents:
                agent, at = self._agents.pop(user)
            else:
                agent, at = await self._open(user, fap), fap.name
            try:
                if at != fap.name:
                    await self.call(partial(agent.move, fap.url, fap.control_url))
                yield agent
            finally:
                self._agents[user] = agent, fap.name
        while len(self._agents) > self._max_open:
            self._agents.popitem(last=False)[1][0].close()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        for agent, _ in self._agents.values():
            agent.close()
        self._client.close()
        self._folder.cleanup()

    async def _open(self, user: str, fap: FapStatus) -> Agent:
        if user not in self._devices:
            token = await self.call(partial(self._remote.user_token, user or "anonymous"))
            self._devices[user] = token, Path(self._folder.name, f"{len(self._devices)}.sqlite")
        token, path = self._devices[user]
        agent = await self.call(
            partial(
                Agent, fap.url, fap.control_url, token, path, client=self._client, background=False
            )
        )
        agent._on_learning = self._count
        return agent

    def _count(self, seconds: float) -> None:
        self.learning_seconds += seconds
        count_learning("device", seconds)
