"""A region's life: capacity, the head, dead processes, restarts and shutdown."""

import os
import random
import signal
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import redis

from harness import Region, Site, http, is_hit, is_running, metrics, wait_for

CAPACITY = 1_000_000


@pytest.fixture(scope="module")
def region(site, tmp_path_factory):
    data = tmp_path_factory.mktemp("region")
    with Region(data, site.url, "--capacity", f"{CAPACITY}B", stripe_from="20kB") as started:
        yield started
        assert "Traceback" not in started.logs()


def wait_until_whole(region):
    def whole():
        views = [region.status(fap) for fap in range(3)]
        return (
            all(
                [fap["problem"] for fap in view["faps"]] == [None] * 3 and view["learning"]
                for view in views
            )
            and len({(view["head"], view["epoch"], view["objects"]) for view in views}) == 1
        )

    wait_for(whole, ignoring=httpx.HTTPError)


def cache(region, site, path, fap=0):
    """Ask until the policy has admitted it."""
    body = random.Random(path).randbytes(30_000)
    site.add(path, body)
    wait_for(lambda: is_hit(region.get(path, fap)))
    return body


def head_of(region):
    return int(region.status()["head"].removeprefix("fap-")) - 1


def stored_matches_directory(region):
    return sum(sum(pieces.values()) for pieces in region.pieces()) == region.status()["bytes"]


def test_an_old_head_is_refused_and_a_gap_asks_for_a_snapshot(region, site):
    cache(region, site, "/kept")
    follower, epoch = (head_of(region) + 1) % 3, region.status()["epoch"]
    messages = [
        ("snapshot", {"epoch": epoch - 1, "number": 10**6, "entries": []}),
        ("decisions", {"epoch": epoch - 1, "after": 0, "decisions": []}),
        ("decisions", {"epoch": epoch, "after": 10**6, "decisions": [{"number": 10**6 + 1}]}),
    ]
    for route, message in messages:
        position = region.control("POST", f"/_internal/{route}", follower, json=message).json()
        assert (position["accepted"], position["fence"]) == (False, epoch)
    assert is_hit(region.get("/kept", follower))

    # Put the follower out of step. The head's next heartbeat finds the gap and mends it.
    empty = {"epoch": epoch, "number": 10**6, "entries": []}
    assert region.control("POST", "/_internal/snapshot", follower, json=empty).json()["accepted"]
    wait_for(lambda: is_hit(region.get("/kept", follower)))
    wait_for(lambda: stored_matches_directory(region))


def test_no_response_waits_for_the_predictor(region, site):
    pid = region.file["predictor"]["pid"]
    os.kill(pid, signal.SIGSTOP)
    try:
        for number in range(5):
            path = site.add(f"/frozen/{number}")
            assert http.get(region.faps[0]["url"] + path, timeout=2).status_code == 200
        region.settle()
        assert is_hit(region.get("/frozen/0", 1))
        head = region.faps[head_of(region)]["control_url"]
        assert metrics(head)["fogcache_prediction_failures_total",] > 0
    finally:
        os.kill(pid, signal.SIGCONT)


def test_another_head_takes_over_and_the_dead_one_returns_with_its_pieces(region, site):
    body = cache(region, site, "/survivor")
    old, epoch = head_of(region), region.status()["epoch"]
    other, pid = (old + 1) % 3, region.faps[old]["pid"]
    os.kill(pid, signal.SIGKILL)
    assert http.get(region.faps[other]["url"] + site.add("/meanwhile")).content == b"body"

    wait_for(lambda: region.faps[old]["pid"] != pid and region.status(other)["epoch"] > epoch)
    wait_until_whole(region)
    fetches = site.fetches("/survivor")
    assert wait_for(lambda: is_hit(region.get("/survivor", old)))
    assert (region.get("/survivor", other).content, site.fetches("/survivor")) == (body, fetches)
    cache(region, site, "/after", other)


def test_a_head_that_was_frozen_gives_way(region, site):
    old, epoch = head_of(region), region.status()["epoch"]
    other, pid = (old + 1) % 3, region.faps[old]["pid"]
    os.kill(pid, signal.SIGSTOP)
    try:
        wait_for(lambda: region.status(other)["epoch"] > epoch)
        body = cache(region, site, "/while-frozen", other)
    finally:
        os.kill(pid, signal.SIGCONT)
    wait_until_whole(region)
    assert head_of(region) != old
    assert (
        wait_for(lambda: is_hit(reply := region.get("/while-frozen", old)) and reply).content
        == body
    )


def test_a_lost_piece_costs_a_fetch_and_never_a_wrong_byte(region, site):
    body = cache(region, site, "/damaged")
    redis.from_url(region.faps[1]["store_url"]).flushall()
    assert region.get("/damaged").content == body
    assert wait_for(lambda: is_hit(reply := region.get("/damaged", 2)) and reply).content == body
    wait_for(lambda: stored_matches_directory(region))


def test_a_variant_is_never_mended_with_bytes_of_another(region, site):
    def serve(request):
        body = request.headers.get("accept-language", "en").encode() * 15_000
        fields = {"Vary": "Accept-Language", "ETag": '"same"', "Cache-Control": "max-age=600"}
        request.reply(body, 200, fields)

    site.handlers["/languages"] = serve
    wait_for(lambda: is_hit(region.get("/languages", accept_language="fr")))
    objects, store = region.status()["objects"], redis.from_url(region.faps[1]["store_url"])
    entries = store.hgetall("fog:directory")
    [version] = [version for version, entry in entries.items() if b"/languages" in entry]
    store.delete(b"fog:piece:" + version)
    for fap in range(3):  # only some of them have it in their hot tier
        assert region.get("/languages", fap, accept_language="fr").content == b"fr" * 15_000
    wait_for(lambda: region.status()["objects"] < objects)
    assert region.get("/languages", 2, accept_language="fr").content == b"fr" * 15_000


def test_redis_holds_no_more_than_the_capacity_after_concurrent_churn(region, site):
    chooser = random.Random(1)
    bodies = {f"/churn/{n}": chooser.randbytes(chooser.randrange(1000, 90_000)) for n in range(120)}
    for path, body in bodies.items():
        site.add(path, body)
    urls = [fap["url"] for fap in region.faps]
    plan = [(chooser.choice(urls), chooser.choice(list(bodies))) for _ in range(700)]
    local = threading.local()

    def fetch(step):
        local.client = getattr(local, "client", None) or httpx.Client(trust_env=False, verify=False)
        return local.client.get(step[0] + step[1]).content == bodies[step[1]]

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(fetch, plan))
    for fap in range(3):
        region.settle(fap)
    assert CAPACITY / 2 < region.status()["bytes"] <= CAPACITY
    assert stored_matches_directory(region)
    assert len({region.status(fap)["bytes"] for fap in range(3)}) == 1


def test_a_restart_keeps_content_and_learning_until_the_origin_changes(site, tmp_path):
    (tmp_path / "catalogue.csv").write_text("url,features\n/films/0,western\n")
    data = tmp_path / 'a "folder" with späces'
    settings = {"min_samples": 5, "catalogue": tmp_path / "catalogue.csv"}
    with Region(data, site.url, "--faps", "2", **settings) as region:
        assert stat.S_IMODE((data / "region.json").stat().st_mode) == 0o600
        for user in ("ann", "ben"):
            for number in range(8):
                region.get(site.add(f"/films/{number}", x_fog_features="drama"), x_fog_user=user)
        wait_for(lambda: region.status()["learning"]["retrainings"])
        pids, token = region.pids(), region.file["token"]
    assert region.process.returncode == 0
    assert not any(map(is_running, pids))
    assert not (data / "region.json").exists()

    with Region(data, site.url, "--faps", "3") as region:  # the new one has no directory
        store = redis.from_url(region.file["region_store"]["url"])
        assert (region.file["token"], store.get("fog:format:region")) == (token, b"1")
        assert region.status()["learning"]["known_contents"] == 8
        assert b"western" in store.hget("fog:auto:contents", "/films/0")
        assert b"drama" in store.hget("fog:auto:contents", "/films/1")
        assert any(store.hget("fog:auto:regional", "weights"))
        users = store.keys("fog:auto:user:*")
        assert len(users) == 2
        assert any(store.hexists(user, "weights") for user in users)
        assert all(is_hit(region.get(f"/films/{number}", 1)) for number in range(8))

    with Site() as other, Region(data, other.url, "--faps", "2") as region:
        assert region.get(other.add("/films/0", b"another site")).content == b"another site"
        pids = region.pids()
        region.process.kill()
        if os.uname().sysname == "Linux":
            wait_for(lambda: not any(map(is_running, pids)))
        for pid in filter(is_running, pids):
            os.kill(pid, signal.SIGTERM)
