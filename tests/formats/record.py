"""Records what today's release stores, from synthetic traffic: `python formats/record.py FOLDER`.

Run it from tests/, once for each new format. A folder that has been released never changes.
"""

import base64
import json
import sqlite3
import sys
import tempfile
from pathlib import Path

import redis

sys.path.insert(0, str(Path(__file__).parents[1]))

from fogcache.ue import Agent
from harness import Region, Site, run, wait_for

PLANNERS = ("asp-ppm", "q-learning", "q-vfa", "rsvd")
SETTINGS = {"user_key": "the user key of the fixtures", "min_samples": 5, "stripe_from": 100}
PATHS = [f"/films/{number}" for number in range(4)]


def body(path):
    return path.encode() * 20


def commands(url):
    """A store as the commands that make it again. Arguments are base64."""
    store, made = redis.from_url(url), []
    for key in sorted(store.scan_iter()):
        match store.type(key):
            case b"string":
                made.append([b"SET", key, store.get(key)])
            case b"hash":
                made += [[b"HSET", key, *item] for item in sorted(store.hgetall(key).items())]
            case b"zset":
                members = store.zrange(key, 0, -1, withscores=True)
                made += [[b"ZADD", key, repr(score).encode(), name] for name, score in members]
            case b"stream":
                for name, fields in store.xrange(key):
                    made.append([b"XADD", key, name, *(x for pair in fields.items() for x in pair)])
    return [
        [each[0].decode(), each[1].decode(), *(base64.b64encode(x).decode() for x in each[2:])]
        for each in made
        if not each[1].endswith(b":lease")
    ]


def main(out):
    out.mkdir(exist_ok=True)
    with Site() as site, tempfile.TemporaryDirectory() as folder:
        data = Path(folder)
        for path in PATHS:
            site.add(path, body(path), "max-age=2000000000", etag='"1"', surrogate_key="films")

        def start(*flags):
            return Region(data, site.url, "--faps", 2, *flags, **SETTINGS)

        for name in PLANNERS:
            with start("--policy", name, "--capacity", 2, "--slot", 4) as region:
                for number, path in enumerate(PATHS * 3):
                    region.get(path, number % 2, x_fog_user="ann")
        with start("--architecture", 2) as region:
            fap, token = (
                region.faps[0],
                region.control("POST", "/user/token?user=ben").json()["token"],
            )
            with Agent(
                fap["url"], fap["control_url"], token, data / "ue", background=False
            ) as agent:
                for path in PATHS * 3:
                    agent.get(path)
                    agent.sync()
        file = sqlite3.connect(data / "ue")
        pragmas = [
            f"PRAGMA {name} = {file.execute(f'PRAGMA {name}').fetchone()[0]};"
            for name in ("application_id", "user_version")
        ]
        (out / "ue.sql").write_text("\n".join([*pragmas, *file.iterdump(), ""]))
        with start() as region:
            region.control("POST", "/purge", json={"prefixes": ["/"]})
            region.control("PATCH", "/catalogue", json={PATHS[0]: ["western"]})
            for path in PATHS * 6:
                region.get(path, x_fog_user="ann")
            wait_for(lambda: region.status()["learning"]["retrainings"])
            assert not run("fogcache", "export", out / "export.jsonl", "--data", data).returncode
            (out / "export.jsonl").chmod(0o644)
            for name, url in zip(("region", "fap-1", "fap-2"), region.stores(), strict=True):
                lines = [json.dumps(each) + "\n" for each in commands(url)]
                (out / f"{name}.jsonl").write_text("".join(lines))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
