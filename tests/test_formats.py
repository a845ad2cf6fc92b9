"""What earlier releases stored must still open, and what was learned must travel."""

import base64
import json
import sqlite3
import stat
import subprocess
from contextlib import closing

import pytest
import redis

from fogcache._local import redis_server
from fogcache._ports import free_ports
from fogcache.policy._questions import Request
from fogcache.policy.planning._planner import PlannerSetup
from fogcache.policy.planning._plans import Demand
from fogcache.policy.planning._registry import make_planner
from fogcache.policy.planning._slots import Slot
from fogcache.store._plans import unpack_planner
from fogcache.ue import Agent
from formats.record import PATHS, PLANNERS, SETTINGS, body
from harness import ROOT, Region, is_hit, run, wait_for

FORMATS = sorted((ROOT / "tests" / "formats").glob("[0-9]*"))


def commands(path):
    lines = map(json.loads, path.read_text().splitlines())
    return [[name, key, *map(base64.b64decode, rest)] for name, key, *rest in lines]


def lay_down(folder, made):
    """The files of a Redis that has run those commands."""
    [port] = free_ports(1)
    folder.mkdir(parents=True)
    command = [redis_server(), "--bind", "127.0.0.1", "--port", str(port), "--appendonly", "yes"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as server:
        store = redis.Redis("127.0.0.1", port)
        wait_for(store.ping, ignoring=redis.ConnectionError)
        for each in made:
            store.execute_command(*each)
        server.terminate()


def records(path):
    """By kind, policy and name, with no heading and no count."""
    lines = list(map(json.loads, path.read_text().splitlines()))[1:-1]
    return {(each["kind"], each["policy"], each["name"]): each["fields"] for each in lines}


def export(region, path):
    done = run("fogcache", "export", path, "--data", region.data)
    assert done.returncode == 0, done.stderr
    return records(path)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_stored_data_opens_whole(folder, site, tmp_path):
    for name in ("region", "fap-1", "fap-2"):
        made = commands(folder / f"{name}.jsonl")
        made = [[*each[:2], site.url] if each[1] == "fog:origin" else each for each in made]
        lay_down(tmp_path / "data" / f"{name}-store", made)
    with Region(
        tmp_path / "data", site.url, "--faps", 2, **SETTINGS, user_retention="36500d"
    ) as region:
        assert export(region, tmp_path / "again") == records(folder / "export.jsonl")
        for path in PATHS:
            reply = region.get(path, 1, x_fog_user="ann")
            assert (is_hit(reply), reply.content, reply.headers["etag"]) == (
                True,
                body(path),
                '"1"',
            )
        assert "auto goes on from a model" in region.logs()
        assert region.control("POST", "/purge", json={"tags": ["films"]}).json()["objects"] == 4

        with closing(sqlite3.connect(tmp_path / "ue")) as file:
            file.executescript((folder / "ue.sql").read_text())
            models = file.execute("SELECT * FROM models").fetchall()
        fap, token = region.faps[0], region.control("POST", "/user/token?user=ben").json()["token"]
        with Agent(
            fap["url"], fap["control_url"], token, tmp_path / "ue", background=False
        ) as agent:
            agent.get(site.add("/later"))
        with closing(sqlite3.connect(tmp_path / "ue")) as file:
            assert file.execute("SELECT count(*) FROM requests").fetchone() == (13,)
            assert file.execute("SELECT * FROM models").fetchall() == models != []
        assert "Traceback" not in region.logs()

    for name in PLANNERS:
        state, plan = unpack_planner(
            base64.b64decode(records(folder / "export.jsonl")["planner", name, ""]["state"])
        )
        (planner := make_planner(name, PlannerSetup())).restore(state)
        (slot := Slot()).add(Demand(Request(0, "ann", PATHS[0], 160), "fap-1"))
        assert planner.plan(slot, {"fap-1": 1, "fap-2": 1}, False, {}).serial == plan.serial + 1
        assert sorted(planner.save().keys) == PATHS


@pytest.fixture(scope="module")
def region(site, tmp_path_factory):
    with Region(tmp_path_factory.mktemp("region"), site.url, "--faps", 1) as started:
        yield started


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lines: [lines[0].replace('"version": 1', '"version": 7'), *lines[1:]], "format 7"),
        (lambda lines: lines[:-1], "cut short"),
        (lambda lines: [*lines[:3], *lines[4:]], "damaged"),
        (
            lambda lines: [line.replace('"weights":"', '"weights":"AAAA') for line in lines],
            "damaged",
        ),
        (lambda lines: [line.replace('"auto"', '"{cluster}"') for line in lines], "no 'hazard'"),
        (lambda lines: ["url,features"], "not a file from"),
    ],
    ids=["newer", "cut", "gap", "vector", "policy", "other"],
)
def test_a_wrong_export_is_refused_by_name_and_nothing_of_it_is_taken(
    region, tmp_path, change, cause
):
    lines = (FORMATS[0] / "export.jsonl").read_text().splitlines()
    (tmp_path / "file").write_text("\n".join(change(lines)))
    done = run("fogcache", "import", tmp_path / "file", "--data", region.data)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
    assert not redis.from_url(region.stores()[0]).exists("fog:catalogue")


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_an_export_goes_whole_into_a_running_region(region, folder, tmp_path):
    done = run("fogcache", "import", folder / "export.jsonl", "--data", region.data)
    assert done.stdout.startswith("Imported 2 users, 4 contents, 1 catalogue"), done.stderr
    assert "another user key" in done.stderr
    assert region.status()["learning"]["known_contents"] == 4
    assert export(region, tmp_path / "again") == records(folder / "export.jsonl")
    assert stat.S_IMODE((tmp_path / "again").stat().st_mode) == 0o600
    assert "auto goes on from a model" in region.logs()


@pytest.mark.parametrize(("store", "kind"), [("region", "region"), ("fap-1", "piece")])
def test_a_region_does_not_start_on_a_newer_format(site, tmp_path, store, kind):
    lay_down(tmp_path / f"{store}-store", [["SET", f"fog:format:{kind}", 2]])
    done = run("fogcache", "up", "--origin", site.url, "--faps", 1, "--port", 0, "--data", tmp_path)
    assert done.returncode == 1
    assert f"the {kind} store at" in done.stderr
    assert "has format 2, and this release reads format 1" in done.stderr
