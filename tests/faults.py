"""Each fault, done to a rig under load, with what must hold meanwhile. Each mends what it broke."""

import os
import random
import signal
import socket
import time

import httpx
import redis

from harness import http, is_hit, metrics, run, wait_for

FAULTS = []
_JOBS = "fog:{jobs}:queue"


def fault(function):
    FAULTS.append(function)
    return function


def cached(rig, chooser, size=90_000):
    """A new object of the scripted site, once every F-AP's directory has it."""
    path = f"/site/{chooser.getrandbits(60)}"
    body = random.Random(path).randbytes(size)

    def serve(request):
        headers = {"ETag": '"1"', "Cache-Control": "max-age=3600"}
        if not (wanted := request.headers.get("range")):
            return request.reply(body, 200, headers)
        first, last = map(int, wanted.removeprefix("bytes=").split("-"))
        headers["Content-Range"] = f"bytes {first}-{last}/{size}"
        return request.reply(body[first : last + 1], 206, headers)

    def is_published():
        http.get(rig.url_of(rig.living()[0]) + path)
        return all(entry_of(rig, path, name) for name in rig.living())

    rig.site.handlers[path] = serve
    wait_for(is_published)
    return path, body


def entry_of(rig, path, name=None):
    return next((each for each in rig.directory(name).values() if each["url"] == path), None)


def other_than(rig, name):
    return next(each for each in rig.living() if each != name)


def wait_for_a_new_head(rig, old, epoch):
    """By the word of an F-AP that has its directory from the new one."""
    began, witness = time.monotonic(), other_than(rig, old)
    probe = {"epoch": 0, "after": -1, "decisions": []}
    wait_for(
        lambda: (
            rig.control("POST", "/_internal/decisions", witness, json=probe).json()["epoch"] > epoch
        )
    )
    rig.takeovers.append(time.monotonic() - began)
    return witness


def only_the_missing_range_is_fetched(rig, path, body, lost, asked):
    [piece] = [each for each in lost[1]["pieces"] if each["fap"] == lost[0]]
    reply = http.get(rig.url_of(asked) + path)
    assert (reply.headers["cache-status"].rpartition("=")[2], reply.content == body) == (
        "lost-piece",
        True,
    ), reply.headers
    for request in rig.site.requests[path]:
        first, last = map(int, request.headers["range"].removeprefix("bytes=").split("-"))
        assert piece["start"] <= first <= last < piece["stop"]
        assert request.headers["if-range"] == '"1"'
    assert rig.site.requests[path]


def make_room(rig):
    """So that the policy evicts nothing that a fault is about to look for."""
    rig.control("POST", "/purge", json={"prefixes": ["/load/1", "/load/2", "/site/"]})


def doomed(rig, chooser, name):
    """An object too large for the hot tier, with a piece on `name`."""
    make_room(rig)
    path, body = cached(rig, chooser, chooser.choice([600_000, 2_400_000]))
    rig.site.requests[path].clear()
    return path, body, (name, entry_of(rig, path))


@fault
def a_fap_dies(rig, load, chooser):
    victim = rig.follower(chooser)
    path, body, lost = doomed(rig, chooser, victim)
    rig.kill(victim)
    only_the_missing_range_is_fetched(rig, path, body, lost, rig.living()[0])
    load.run_for(100)
    with load.resting():  # or the cache could fill up, and the object be evicted
        wait_for(lambda: (e := entry_of(rig, path)) and victim not in str(e["pieces"]))
        assert is_hit(http.get(rig.url_of(rig.living()[0]) + path))
    rig.start(victim)


@fault
def a_fap_stays_away_and_the_layouts_are_repaired(rig, load, chooser):
    rig.kill(victim := rig.follower(chooser))
    with load.resting():  # so that no request is what finds the damage
        rig.wait_until_whole()
    assert rig.status()["objects"] > 0
    rig.start(victim)


@fault
def a_fap_is_frozen_through_a_purge(rig, load, chooser):
    victim = chooser.choice(rig.living())
    path, body = cached(rig, chooser, 100)
    assert http.get(rig.url_of(victim) + path).content == body  # now it is in its hot tier
    with rig.frozen(victim):
        rig.site.add(path, b"new")
        assert victim in rig.control("POST", "/purge", json={"urls": [path]}).json()["unreached"]
        waiting = httpx.URL(rig.url_of(victim))
        client = socket.create_connection((waiting.host, waiting.port), 20)
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n".encode())
    with client, client.makefile("rb") as reply:
        assert reply.read().endswith(b"\r\n\r\nnew")


@fault
def a_redis_dies_and_comes_back_empty(rig, load, chooser):
    victim = chooser.choice(rig.living())
    path, body, lost = doomed(rig, chooser, victim)
    rig.kill(f"{victim}-store")
    only_the_missing_range_is_fetched(rig, path, body, lost, victim)
    wait_for(lambda: rig.readiness(victim) == "its Redis does not answer")
    rig.wipe(f"{victim}-store")
    rig.start(f"{victim}-store")


@fault
def a_redis_freezes(rig, load, chooser):
    victim = chooser.choice(rig.living())
    path, body, lost = doomed(rig, chooser, victim)
    with rig.frozen(f"{victim}-store"):
        only_the_missing_range_is_fetched(rig, path, body, lost, other_than(rig, victim))
        wait_for(lambda: rig.readiness(victim) == "its Redis does not answer")
        load.run_for(100)


@fault
def every_redis_is_full(rig, load, chooser):
    make_room(rig)
    path, body = cached(rig, chooser, 600_000)
    stores = [rig.redis(name) for name in rig.living()]
    for store in stores:
        store.config_set("maxmemory", 1)
    wait_for(lambda: all(fap["full"] for fap in rig.status()["faps"]))
    passing = rig.site.add(f"{path}/more", b"more")
    assert [http.get(rig.url_of(name) + passing).content for name in rig.living()] == [
        b"more"
    ] * len(stores)
    assert entry_of(rig, passing) is None
    kept = http.get(rig.url_of(rig.living()[0]) + path)
    assert (kept.content, is_hit(kept)) == (body, True)
    for store in stores:
        store.config_set("maxmemory", 0)
    wait_for(lambda: not any(fap["full"] for fap in rig.status()["faps"]))


@fault
def the_head_dies(rig, load, chooser):
    head, epoch = rig.head(), rig.status()["epoch"]
    rig.kill(head)
    wait_for_a_new_head(rig, head, epoch)
    cached(rig, chooser)
    rig.start(head)


@fault
def the_head_is_cut_off_from_the_region_store(rig, load, chooser):
    head, epoch = rig.head(), rig.status()["epoch"]
    rig.links[head].cut = True
    witness = wait_for_a_new_head(rig, head, epoch)
    wait_for(lambda: not metrics(rig.control_url_of(head))["fogcache_head",])
    wait_for(lambda: rig.status(head)["head"] == rig.status(witness)["head"] not in (None, head))
    wait_for(lambda: rig.readiness(head) == "it does not reach the region store, which others do")
    make_room(rig)
    url = rig.url_of(head)
    for _ in range(8):  # so that some are URLs which it owned
        path = rig.site.add(f"/site/{chooser.getrandbits(60)}")
        wait_for(lambda path=path: http.get(url + path) and entry_of(rig, path, witness))
        assert is_hit(http.get(url + path))
    load.run_for(100)
    rig.links[head].cut = False


@fault
def the_head_is_cut_off_from_its_peers(rig, load, chooser):
    head, epoch = rig.head(), rig.status()["epoch"]
    path, _ = cached(rig, chooser, 100)
    http.get(rig.url_of(head) + path)
    rig.bar_from_peers(head, True)
    witness = wait_for_a_new_head(rig, head, epoch)
    rig.site.add(path, b"new")
    assert head in rig.control("POST", "/purge", witness, json={"urls": [path]}).json()["unreached"]
    assert http.get(rig.url_of(head) + path).content == b"new"
    rig.bar_from_peers(head, False)


@fault
def a_fap_is_cut_off_from_everything(rig, load, chooser):
    victim = rig.follower(chooser)
    path, _ = cached(rig, chooser, 100)
    http.get(rig.url_of(victim) + path)
    rig.links[victim].cut = True
    rig.bar_from_peers(victim, True)
    wait_for(lambda: "reaches neither" in rig.readiness(victim))
    assert "fwd=bypass" in http.get(rig.url_of(victim) + path).headers["cache-status"]
    rig.links[victim].cut = False
    rig.bar_from_peers(victim, False)


@fault
def the_predictor_is_slow_and_then_dead(rig, load, chooser):
    def failures():
        return metrics(rig.control_url_of(head))["fogcache_prediction_failures_total",]

    def predictions():
        return metrics(rig.control_url_of("predictor"))[
            "fogcache_predictor_duration_seconds_count",
        ]

    head = rig.head()
    before = failures()
    with rig.frozen("predictor"):
        wait_for(lambda: failures() > before + 5)
        cached(rig, chooser)
    rig.kill("predictor")
    cached(rig, chooser)
    rig.start("predictor")
    wait_for(lambda: predictions() > 3, ignoring=httpx.HTTPError)


@fault
def the_learner_is_killed_with_a_job_in_hand(rig, load, chooser):
    store = rig.redis("region")
    while True:  # until it is frozen while it waits for a job, which is then delivered to it
        os.kill(rig.child("learner").pid, signal.SIGSTOP)
        load.run_for(60)
        if held := store.xpending_range(_JOBS, "learners", "-", "+", 100):
            break
        os.kill(rig.child("learner").pid, signal.SIGCONT)
        load.run_for(20)
    rig.kill("learner")
    job = held[0]["message_id"]
    [(_, fields)] = store.xrange(_JOBS, job, job)
    rig.start("learner")
    wait_for(lambda: not store.xrange(_JOBS, job, job))
    assert store.hget(b"fog:auto:user:" + fields[b"user"], "job") >= job


@fault
def the_region_store_is_down(rig, load, chooser):
    make_room(rig)
    epoch, (kept, _) = rig.status()["epoch"], cached(rig, chooser, 100)
    with rig.frozen("region-store"):
        wait_for(lambda: not rig.status()["region_store"])
        assert all(is_hit(http.get(rig.url_of(name) + kept)) for name in rig.living())
    rig.kill("region-store")
    cached(rig, chooser)
    assert {rig.readiness(name) for name in rig.living()} == {"ok"}
    assert rig.readiness("predictor") == "the region store does not answer"
    rig.start("region-store")
    wait_for(lambda: (status := rig.status())["region_store"] and status["epoch"] >= epoch)


@fault
def a_fap_is_drained_stopped_and_added_as_new(rig, load, chooser):
    leaver = chooser.choice(rig.living())
    with load.resting():
        rig.wait_until_whole()
        urls = {entry["url"] for entry in rig.directory(leaver).values()}
        fetched = sum(fap["origin_bytes"] for fap in rig.status()["faps"])
        done = run("fogcache", "drain", leaver, "--data", rig.data)
        assert done.returncode == 0, done.stderr
        assert rig.readiness(leaver) == "it is draining"
        assert sum(fap["origin_bytes"] for fap in rig.status()["faps"]) == fetched
        assert not rig.redis(leaver).keys("fog:piece:*")
        rig.signal(leaver, signal.SIGTERM)
        wait_for(lambda: rig.child(leaver).dead)
        rig.wait_until_whole()
        assert {entry["url"] for entry in rig.directory(None).values()} == urls
    load.run_for(100)
    rig.redis(leaver).flushall()
    rig.start(leaver)
    wait_for(lambda: rig.redis(leaver).keys("fog:piece:*"))
    assert rig.status()["objects"] > len(urls) / 2


@fault
def sigterm_lets_a_response_finish(rig, load, chooser):
    victim, size = chooser.choice(rig.living()), 30_000_000
    with http.stream(
        "GET", f"{rig.url_of(victim)}/big?bytes={size}", headers={"Cache-Control": "no-store"}
    ) as reply:
        chunks = reply.iter_raw()
        got = len(next(chunks))
        rig.signal(victim, signal.SIGTERM)
        wait_for(lambda: rig.readiness(victim) == "it is stopping")
        assert got + sum(map(len, chunks)) == size
    wait_for(lambda: rig.child(victim).dead)
    assert rig.child(victim)._process.returncode == 0
    rig.start(victim)


@fault
def the_whole_region_is_killed(rig, load, chooser):
    make_room(rig)
    path, body = cached(rig, chooser)
    rig.control("PATCH", "/catalogue", json={path: ["western"]})
    wait_for(lambda: rig.redis("region").exists("fog:auto:hazard", "fog:auto:regional") == 2)
    with load.resting():
        rig.wait_until_whole()
        objects = rig.status()["objects"]
        names = [child.name for child in rig._children()]
        for name in reversed(names):
            rig.kill(name)
        rig.start(*names)
        rig.wait_until_whole()
        status = rig.status()
        assert (status["objects"], status["learning"]["known_contents"] > 0) == (objects, True)
        reply = http.get(rig.url_of(rig.living()[0]) + path)
        assert (reply.content, is_hit(reply)) == (body, True)
    assert b"western" in rig.redis("region").hget("fog:catalogue", path)
    assert "auto goes on from a model" in rig.logs()


def models(rig):
    """Each user's last committed job."""
    store = rig.redis("region")
    keys = wait_for(lambda: [store.keys("fog:auto:user:*")], ignoring=redis.RedisError)[0]
    return {key: job for key in keys if (job := store.hget(key, "job"))}
