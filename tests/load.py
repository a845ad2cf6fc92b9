"""Seeded clients for a rig. They check every byte, and stop by themselves."""

import asyncio
import contextlib
import functools
import itertools
import random
import threading
import time

import aiohttp

from fogcache.policy._features import DIMENSION
from fogload._bodies import body

OBJECTS = 3000
_MOST_REQUESTS, _MOST_SECONDS = 1_000_000, 1500
_CLIENTS_A_FAP = 3


@functools.cache
def content(number):
    """Most are small, one in five is striped, and a few take more than one chunk."""
    size = (
        2_500_000 if number % 500 == 37 else 50_000 + number if number % 5 == 0 else 1000 + number
    )
    return (path := f"/load/{number}?bytes={size}"), body(path, 0, size)


class Load:
    """`wrong` are replies with a wrong byte, and `failed` the failures at an F-AP that was up.

    `models` has, by user, the weight last acknowledged and the one last sent.
    """

    def __init__(self, rig, seed=1, pause=0.02):
        self.requests = self.hits = self.excused = 0
        self.wrong, self.failed = [], []
        self.models = {}
        self._rig, self._seed, self._pause = rig, seed, pause
        self._busy, self._resting, self._done = 0, False, False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done = True
        self._thread.join(90)

    @contextlib.contextmanager
    def resting(self):
        self._resting = True
        try:
            while self._busy:
                time.sleep(0.01)
            yield
        finally:
            self._resting = False

    def run_for(self, requests):
        target, deadline = self.requests + requests, time.monotonic() + 60
        while self.requests < target:
            assert time.monotonic() < deadline, "the clients are stuck"
            time.sleep(0.01)

    async def _run(self):
        self._deadline = time.monotonic() + _MOST_SECONDS
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(40)) as self._session:
            steps = [self._request] * _CLIENTS_A_FAP
            steps += [self._upload] * (self._rig.settings.get("ARCHITECTURE") == "2")
            clients = itertools.product(self._rig.names, enumerate(steps))
            await asyncio.gather(*(self._client(name, n, step) for name, (n, step) in clients))

    async def _client(self, name, number, step):
        chooser = random.Random(f"{self._seed} {name} {number}")
        while (
            not self._done and self.requests < _MOST_REQUESTS and time.monotonic() < self._deadline
        ):
            if self._resting or not self._rig.is_up(name):
                await asyncio.sleep(0.02)
                continue
            self._busy += 1
            await step(name, chooser)
            self._busy -= 1
            await asyncio.sleep(self._pause)

    async def _request(self, name, chooser):
        path, expected = content(int(OBJECTS ** chooser.random()) - 1)
        headers, status = {"X-Fog-User": f"user-{chooser.randrange(40)}"}, 200
        if chooser.random() < 0.1:
            start = chooser.randrange(len(expected))
            headers["Range"], expected, status = f"bytes={start}-", expected[start:], 206
        began, got = time.monotonic(), bytearray()
        try:
            async with self._session.get(self._rig.url_of(name) + path, headers=headers) as reply:
                if reply.status != status:
                    raise aiohttp.ClientError(f"status {reply.status}")
                async for chunk in reply.content.iter_any():
                    got += chunk
            self.hits += "; hit" in reply.headers["Cache-Status"]
            intact = got == expected
        except (aiohttp.ClientError, TimeoutError) as error:
            intact = expected.startswith(got)
            if any(until > began for _, until in self._rig.down[name]):
                self.excused += 1
            else:
                self.failed.append((name, path, repr(error)))
        self.wrong += [] if intact else [(name, path)]
        self.requests += 1

    async def _upload(self, name, chooser):
        user = f"device-{name}-{chooser.randrange(5)}"
        acknowledged, sent = self.models.get(user, (None, 0))
        self.models[user] = acknowledged, (sent := sent + 1)
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            async with self._session.put(
                f"{self._rig.control_url_of(name)}/user/model?user={user}",
                json={"policy": "auto", "weights": [sent / 1024] * DIMENSION},
                headers={"Authorization": f"Bearer {self._rig.token}"},
            ) as reply:
                if reply.status == 204:
                    self.models[user] = sent, sent
        await asyncio.sleep(0.1)
