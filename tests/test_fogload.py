"""The `fogload` command against real processes."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sysconfig
import time

import pytest

from fogcache._remote import Remote
from fogload import _replay
from fogload._bodies import body
from fogload._origin import STATS_PATH
from fogload.traces._detect import read_trace
from harness import Region, command, http, is_running, run, run_json


@contextlib.contextmanager
def origin(*flags):
    arguments = command("fogload", "origin", "--port", 0, *flags)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    path = tmp_path_factory.mktemp("trace") / "synthetic.csv"
    flags = ("--requests", 500, "--users", 25, "--contents", 150, "--size", "30kB")
    assert run("fogload", "generate", *flags, "--out", path).returncode == 0
    return path


def assert_parity(trace, *flags, env=None):
    [live] = run_json("fogload", "replay", trace, "--local", "--lockstep", *flags, env=env)[
        "results"
    ]
    [simulated] = run_json("fogload", "simulate", trace, *flags, env=env)["results"]
    assert (live["errors"], live["corrupt"]) == (0, 0)
    assert live["hits"] > 0
    assert {name: live[name] for name in simulated} == simulated
    return live


@pytest.mark.parametrize(
    ("policy", "limit"),
    [("lru", 400), ("preference", 400)]
    + [
        pytest.param(policy, 3000, marks=pytest.mark.slow)
        for policy in ("lru", "jiang", "preference", "auto")
    ],
)
def test_lockstep_equals_the_simulator_on_movielens(movielens, policy, limit):
    live = assert_parity(movielens, "--policy", policy, "--capacity", limit // 10, "--limit", limit)
    assert (live["retrainings"] > 0) == (policy != "lru")


def test_lockstep_equals_the_simulator_in_bytes_as_users_come_and_go(synthetic):
    env = {
        "FOGCACHE_PRESENCE": "1d",
        "FOGCACHE_CYCLE": "0.2",
        "FOGCACHE_MIN_SAMPLES": "10",
    }
    flags = ("--policy", "auto", "--capacity", "1MB", "--warmup", 0.3)
    assert assert_parity(synthetic, *flags, env=env)["retrainings"] > 0


def test_lockstep_keeps_the_traces_clock_when_it_is_slow_to_begin(tmp_path, monkeypatch):
    async def late_phase(*arguments, phase=_replay._Run._phase):
        await asyncio.sleep(1)  # several monitoring cycles after the origin's count was read
        await phase(*arguments)

    monkeypatch.setattr(_replay._Run, "_phase", late_phase)
    trace = tmp_path / "trace.csv"
    trace.write_text("time,user,key\n0,a,1\n1000,b,2\n2000,c,3\n")
    settings = {"cycle": 0.2, "presence": "1m"}
    with origin() as url, Region(tmp_path / "data", url, "--faps", 1, **settings) as region:
        remote = Remote.locate(str(region.data))
        _replay.replay(read_trace(trace), remote, _replay.Pace(lockstep=True), 0)
        assert region.status()["learning"]["present_users"] == 1


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_all_of_movielens_replays_cleanly(movielens):
    report = run_json("fogload", "replay", movielens, "--local", "--capacity", 600, timeout=1400)
    [live] = report["results"]
    assert (report["requests"], live["errors"], live["corrupt"]) == (100_004, 0, 0)
    assert live["retrainings"] > 0


def test_replay_paces_itself_against_a_running_region(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("time,key\n" + "".join(f"{10 * n},{n % 5}\n" for n in range(21)))
    with origin() as url, Region(tmp_path / "data", url, "--faps", 1, "--policy", "lru") as region:
        replay = ("fogload", "replay", trace, "--region", region.data / "region.json")
        for pace in (("--rate", 20), ("--speed", 200)):
            [live] = run_json(*replay, *pace)["results"]
            assert live["requests_per_second"] <= 21  # the last of 21 is due after one second
            assert live["origin_fetches"] == 21 - live["hits"]
        assert live["hits"] == 21
        mismatch = run(*replay, "--policy", "sieve")
        assert (mismatch.returncode, "the region runs lru" in mismatch.stderr) == (2, True)


def test_replay_finds_wrong_bytes_and_failed_requests(site, tmp_path):
    (tmp_path / "trace.csv").write_text(
        "key,size\n/good,9\n/flipped,9\n/short,9\n/long,9\n/gone,9\n"
    )
    for name, length in (("good", 9), ("short", 8), ("long", 10)):
        site.add(f"/{name}?bytes=9", body(f"/{name}?bytes=9", 0, length))
    site.add("/flipped?bytes=9", body("/flipped?bytes=9", 0, 9)[::-1])
    with Region(tmp_path / "data", site.url, "--faps", 1) as region:
        replay = ("fogload", "replay", tmp_path / "trace.csv", "--region", region.data)
        assert "is not `fogload origin`" in run(*replay).stderr
        site.add(STATS_PATH, b'{"requests": 0}', "no-store")
        done = run(*replay)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1] == "fogload: 1 errors and 3 corrupt bodies"


def test_the_origin_is_deterministic_and_serves_ranges():
    with origin("--size", "100kB-200kB", "--max-age", "1m") as url:
        whole = http.get(f"{url}/any/path")
        assert 100_000 <= len(whole.content) <= 200_000
        assert whole.content == body("/any/path", 0, len(whole.content))
        assert whole.headers["cache-control"] == "public, max-age=60"
        part = http.get(f"{url}/any/path", headers={"range": "bytes=65000-70000"})
        assert (part.status_code, part.content) == (206, whole.content[65_000:70_001])
        known = {"if-none-match": whole.headers["etag"]}
        assert http.get(f"{url}/any/path", headers=known).status_code == 304
        assert len(http.get(f"{url}/other?bytes=7", headers=known).content) == 7
        assert http.get(url + STATS_PATH).json()["requests"] == 4


def test_the_origin_is_no_faster_than_its_latency_and_bandwidth():
    with origin("--latency", "200ms", "--bandwidth", "1MB") as url:
        started = time.monotonic()
        assert len(http.get(f"{url}/x?bytes=300000").content) == 300_000
        assert time.monotonic() - started >= 0.49


def test_the_demo_compares_the_live_region_with_simulated_rivals():
    no_redis = {"PATH": sysconfig.get_path("scripts")}  # so that it runs on the embedded server
    report = run_json("fogload", "demo", "--limit", 800, env=no_redis)
    assert report["requests"] == 400
    assert [each["policy"] for each in report["results"]] == [
        "auto",
        "lru",
        "s3fifo",
        "belady",
    ]
    assert report["results"][0]["hits"] > 0


@pytest.mark.parametrize("moment", ["starting", "the status page"])
def test_ctrl_c_leaves_no_process_and_no_file(tmp_path, moment):
    with subprocess.Popen(
        command("fogload", "demo", "--limit", 30_000),
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        start_new_session=True,
    ) as demo:
        assert any(line.startswith(moment) for line in demo.stderr)
        time.sleep(1.5 * (moment != "starting"))  # well into the replay
        children = []
        while len(children) < 10:
            children = subprocess.check_output(["pgrep", "-P", str(demo.pid)]).split()
        os.killpg(demo.pid, signal.SIGINT)
        assert "Traceback" not in demo.communicate(timeout=60)[1]
    assert demo.returncode == 130
    assert not any(is_running(int(pid)) for pid in children)
    assert list(tmp_path.iterdir()) == []


def test_simulate_prints_the_contracts_json(tmp_path):
    (tmp_path / "t.csv").write_text("key,size\na,10\nb,30\na,10\nb,30\nc,60\na,10\n")
    flags = ("--policy", "lru,belady", "--capacity", "2,40B", "--warmup", 0.4)
    report = run_json("fogload", "simulate", tmp_path / "t.csv", *flags)
    names = ("policy", "capacity", "hits", "hit_ratio", "byte_hit_ratio", "origin_fetches")
    assert report["requests"] == 4
    assert [tuple(each[name] for name in names) for each in report["results"]] == [
        ("lru", 2, 2, 0.5, 40 / 110, 2),
        ("belady", 2, 3, 0.75, 50 / 110, 1),
        ("lru", 40, 3, 0.75, 50 / 110, 1),
        ("belady", 40, 3, 0.75, 50 / 110, 1),
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fogload simulate missing.csv --capacity 5", "cannot read missing.csv"),
        ("fogload simulate x --capacity 5 --policy best", "unknown policy 'best'"),
        ("fogload simulate x --capacity lots", "'lots' is not a capacity"),
        ("fogload simulate x --capacity 5 --warmup 1", "--warmup"),
        ("fogload simulate x --policy lru --prefetch", "needs auto"),
        ("fogload simulate x --report /missing/r.html", "cannot write"),
        ("fogload inspect x --columns colour=2", "the roles are"),
        ("fogload replay x", "--local or --region"),
        ("fogload replay x --local --policy belady", "needs the future"),
        ("fogload replay x --local --lockstep --rate 5", "only one of"),
        ("fogcache up --origin nowhere", "ORIGIN: it must be a URL"),
        ("fogcache up --origin http://127.0.0.1:1 --capacity 0", "--capacity"),
        ("fogcache serve fap", "FOGCACHE_ORIGIN is not set"),
        ("fogcache status --data missing", "is `fogcache up` running?"),
    ],
)
def test_bad_usage_exits_with_2_and_one_line(arguments, cause):
    done = run(*arguments.split())
    [line] = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in line
