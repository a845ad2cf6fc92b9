"""How long a new head takes, by the size of the directory, and how long clients wait meanwhile.

The directory is synthetic, and is written straight into the stores of three F-APs.
"""

import asyncio
import contextlib
import json
import os
import signal
import sys
import time

import httpx

from fogcache._local import REGION_FILE, LocalRegion
from fogcache._wire import Entry, Snapshot
from fogcache.policy._layout import lay_out
from fogcache.rules._storing import Freshness
from fogcache.store._pieces import PieceStore
from fogload._testbed import testbed

SIZES = (10_000, 100_000, 250_000)
HEADERS = [("content-type", "image/png"), ("cache-control", "max-age=86400"), ("etag", '"1234"')]
PATIENCE = 180

client = httpx.Client(trust_env=False, timeout=PATIENCE)


async def fill(faps: list[dict], origin: str, objects: int) -> None:
    names, now = [fap["name"] for fap in faps], time.time()
    entries = [
        Entry(f"/{n}", f"{n:024x}", 200, 1, HEADERS, Freshness(now, 86400), now)
        for n in range(objects)
    ]
    for entry in entries:
        entry.pieces = lay_out(entry.url, 1, names, 2)
    for fap in faps:
        async with contextlib.aclosing(PieceStore(fap["store_url"])) as store:
            await store.replace(origin, Snapshot(1, 1, entries))
            own = [each.version for each in entries if each.pieces[0].fap == fap["name"]]
            for start in range(0, len(own), 1000):
                await asyncio.gather(*(store.write(each, 0, b"x") for each in own[start:][:1000]))


def wait_until_caching(faps: list[dict], objects: int) -> tuple[float, float]:
    """Seconds until every directory has a new object, and the slowest response until then."""

    def held(fap: dict) -> float:
        text = client.get(f"{fap['control_url']}/metrics").text
        return float(text.partition("\nfogcache_directory_objects ")[2].split()[0])

    began, slowest = time.monotonic(), 0.0
    while time.monotonic() - began < PATIENCE:
        with contextlib.suppress(httpx.TransportError):
            asked = time.monotonic()
            for fap in faps:
                client.get(f"{fap['url']}/new-{asked}?bytes=1")
            counts = list(map(held, faps))
            slowest = max(slowest, time.monotonic() - asked)
            if min(counts) > objects:
                return time.monotonic() - began, slowest
        time.sleep(0.05)
    sys.exit("the region did not recover")


def measure(region: LocalRegion, objects: int) -> str:
    def status(fap: dict) -> dict:
        headers = {"Authorization": f"Bearer {region.token}"}
        return client.get(f"{fap['control_url']}/status", headers=headers).json()

    def faps() -> list[dict]:
        return json.loads((region.data / REGION_FILE).read_text())["faps"]

    origin = status(faps()[0])["origin"]
    for fap in faps():
        os.kill(fap["pid"], signal.SIGKILL)
    asyncio.run(fill(faps(), origin, objects))
    region.supervise(lambda _: None)
    start, _ = wait_until_caching(faps(), objects)
    while any(fap["problem"] for fap in status(faps()[0])["faps"]):
        time.sleep(0.5)
    time.sleep(5)

    before = status(faps()[0])
    [head] = [fap for fap in faps() if fap["name"] == before["head"]]
    others = [fap for fap in faps() if fap != head]
    os.kill(head["pid"], signal.SIGKILL)
    seconds, slowest = wait_until_caching(others, before["objects"])
    terms = status(others[0])["epoch"] - before["epoch"]
    return f"| {before['objects']:,} | {start:.1f} | {seconds:.1f} | {slowest:.2f} | {terms} |"


def main() -> None:
    print(
        "| objects | start, s | takeover, s | slowest response, s | heads tried |\n"
        + "|---" * 5
        + "|"
    )
    for objects in map(int, sys.argv[1:] or SIZES):
        with testbed(3, {"MAX_OBJECTS": str(2 * objects)}) as region:
            print(measure(region, objects), flush=True)


if __name__ == "__main__":
    main()
