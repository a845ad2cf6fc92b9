"""How much an F-AP grows while huge objects stream through and slow clients read. Linux only.

It exits with 1 if any F-AP's peak is 200 MiB or more above its size at rest.
"""

import json
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx
import rig

MIB = 2**20
HUGE, LARGE = 1024 * MIB, 100 * MIB
SLOW_CLIENTS, SLOW_SECONDS, SLOW_RATE = 20, 10, 256 * 1024
LIMIT = 200


def memory(pid: int, field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) / 1024


def download(url: str, size: int, slowly: bool = False) -> str:
    """A slow client crawls for a while, then takes the rest."""
    received, started = 0, time.monotonic()
    with httpx.stream("GET", url, trust_env=False, timeout=60, verify=False) as response:
        for chunk in response.iter_raw():
            received += len(chunk)
            if slowly and time.monotonic() - started < SLOW_SECONDS:
                time.sleep(len(chunk) / SLOW_RATE)
    if received != size:
        sys.exit(f"{url} gave {received} bytes, not {size}")
    return response.headers["cache-status"]


def measure(origin: str, faps: int) -> float:
    with rig.region(origin, faps) as region:
        pids = [fap["pid"] for fap in json.loads((region.data / "region.json").read_text())["faps"]]
        at_rest = [memory(pid, "VmRSS") for pid in pids]

        def report(step: str) -> float:
            growth = max(
                memory(pid, "VmHWM") - size for pid, size in zip(pids, at_rest, strict=True)
            )
            print(f"| {faps} | {step} | {growth:.0f} |", flush=True)
            return growth

        url = region.urls[0]
        download(f"{url}/{HUGE}", HUGE)
        report("1 GiB streams through")
        download(f"{url}/{LARGE}", LARGE)
        httpx.post(
            f"{region.control_url}/settle",
            headers={"Authorization": f"Bearer {region.token}"},
            timeout=60,
            trust_env=False,
        ).raise_for_status()
        report("100 MiB is cached")
        with ThreadPoolExecutor(SLOW_CLIENTS) as pool:
            read = partial(download, size=LARGE, slowly=True)
            if not all("hit" in each for each in pool.map(read, [f"{url}/{LARGE}"] * SLOW_CLIENTS)):
                sys.exit("a slow client's request was not a hit")
        report("twenty slow clients read it")
        download(f"{url}/unsized/{HUGE}", HUGE)
        return report("1 GiB of unknown length streams through")


def main() -> None:
    rig.require("nginx")
    print("| F-APs | after | peak growth so far, MiB |\n|---|---|---|")
    with rig.origin([HUGE, LARGE]) as origin:
        worst = max(measure(origin, faps) for faps in (1, 3))
    sys.exit(f"an F-AP grew by {worst:.0f} MiB" if worst >= LIMIT else 0)


if __name__ == "__main__":
    main()
