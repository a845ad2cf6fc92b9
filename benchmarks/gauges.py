"""What the sizing and flood benchmarks share: a stream of requests, and each process's use."""

import asyncio
import json
import time
from collections.abc import Iterable
from dataclasses import dataclass

import aiohttp
import httpx
import redis
from prometheus_client.parser import text_string_to_metric_families

from fogcache._local import REGION_FILE, LocalRegion

MIB = 2**20


@dataclass(frozen=True)
class Use:
    """`metrics` are summed over their labels. `stored` is the memory of its Redis."""

    metrics: dict[str, float]
    stored: int

    @property
    def memory(self) -> float:
        return self.metrics["process_resident_memory_bytes"]

    @property
    def cpu(self) -> float:
        return self.metrics["process_cpu_seconds_total"]


def read(region: LocalRegion) -> dict[str, Use]:
    """For the head, another F-AP, and the predictor, whose Redis is the region store."""
    file = json.loads((region.data / REGION_FILE).read_text())
    faps = [_use(fap["control_url"], fap["store_url"]) for fap in file["faps"]]
    faps.sort(key=lambda use: use.metrics["fogcache_head"])
    predictor = _use(file["predictor"]["url"], file["region_store"]["url"])
    return {"head": faps[-1], "F-AP": faps[0], "predictor": predictor}


def ask(region: LocalRegion, requests: Iterable[tuple[str, str]], rate: float) -> None:
    """Each request is a path and a user. They go to the F-APs in turn, at most `rate` a second."""

    async def client(session: aiohttp.ClientSession) -> None:
        for number, (path, user) in queue:
            await asyncio.sleep(started + number / rate - time.monotonic())
            url = region.urls[number % len(region.urls)] + path
            async with session.get(url, headers={"X-Fog-User": user}) as reply:
                await reply.read()

    async def run() -> None:
        async with aiohttp.ClientSession(raise_for_status=True) as session:
            await asyncio.gather(*(client(session) for _ in range(12)))

    queue, started = enumerate(requests), time.monotonic()
    asyncio.run(run())


def _use(url: str, store: str) -> Use:
    metrics: dict[str, float] = {}
    for family in text_string_to_metric_families(httpx.get(f"{url}/metrics", trust_env=False).text):
        for sample in family.samples:
            metrics[sample.name] = metrics.get(sample.name, 0) + sample.value
    return Use(metrics, redis.from_url(store).info("memory")["used_memory"])
