"""Planners in the simulator and in a live region."""

import csv
import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import redis

from fogcache._errors import InputError
from fogcache._planning_files import read_coverage, read_source
from fogcache._units import Capacity
from fogcache.policy._questions import Request
from fogcache.policy.planning._game import play_alone
from fogcache.policy.planning._planner import PlannerSetup
from fogcache.policy.planning._plans import PLANNERS, Demand
from fogcache.policy.planning._registry import make_planner
from fogcache.policy.planning._slots import Slot, SlotLength, Slots
from fogcache.store._plans import pack_planner, unpack_planner
from fogload._simulate import Setup, simulate
from fogload.traces._collector import Reading
from fogload.traces._detect import read_trace
from harness import Region, http, is_hit, metrics, run, run_json, wait_for

MAP = "kind,name,x,y,radius\nfap,fap-1,0,0,60\nfap,fap-2,100,0,60\nfap,fap-3,900,0\n"
SCALABLE = [name for name in PLANNERS if name != "q-learning"]


def slots(count, objects, seed=0):
    """Each slot brings new objects."""
    dice, cutter = np.random.default_rng(seed), Slots(SlotLength(requests=60))
    for number in range(60 * count):
        key = int(dice.zipf(1.3) + number // 60) % objects
        request = Request(number, f"user-{dice.integers(5)}", f"/{key}", 100 + 37 * key)
        if slot := cutter.add(Demand(request, "ab"[number % 2])):
            yield slot


def holdings(plan):
    return play_alone(plan.game, {}) if plan.game else plan.holdings


@pytest.mark.parametrize("name", PLANNERS)
def test_a_plan_fills_each_fap_exactly_and_a_restart_changes_nothing(name):
    steady, restarted, rooms = *(make_planner(name, PlannerSetup()) for _ in "12"), {"a": 3, "b": 2}
    for slot in slots(14, 18):
        plan = steady.plan(slot, rooms, False, {})
        assert restarted.plan(slot, rooms, False, {}) == plan
        assert {fap: len(set(held)) for fap, held in holdings(plan).items()} == rooms
        state, stored = unpack_planner(pack_planner(restarted.save(), plan))
        assert stored == plan
        (restarted := make_planner(name, PlannerSetup())).restore(state)


@pytest.mark.parametrize("name", SCALABLE)
def test_a_plan_keeps_to_bytes_and_the_library_to_its_limit(name):
    planner = make_planner(name, PlannerSetup(max_contents=30))
    for slot in slots(30, 500):
        plan = planner.plan(slot, {"a": 5000, "b": 0}, True, {})
        held = holdings(plan)
        assert 0 < sum(plan.sizes[index] for index in held["a"]) <= 5000
        assert held["b"] == []
        assert len(planner.save().keys) <= 30 + len(slot.latest)


def test_a_q_agent_learns_nothing_from_another_fap():
    plans = []
    for seed in (1, 2):
        planner = make_planner("q-vfa", PlannerSetup())
        for own, other in zip(slots(20, 12), slots(20, 12, seed), strict=True):
            slot = Slot()
            for key in range(12):  # the same library, in the same order
                slot.add(Demand(Request(0, "", f"/{key}", 1), "b"))
            for fap, source in (("a", own), ("b", other)):
                for (_, user, key), count in source.counts.items():
                    slot.add(Demand(Request(0, user, key, 1), fap, count=count))
            plan = planner.plan(slot, {"a": 3, "b": 3}, False, {})
        plans.append(({plan.keys[n] for n in plan.holdings["a"]}, planner.save().columns))
    assert plans[0][0] == plans[1][0]
    assert (plans[0][1]["agent a"] == plans[1][1]["agent a"]).all()
    assert (plans[0][1]["agent b"] != plans[1][1]["agent b"]).any()


def test_a_source_domain_breaks_a_tie_in_what_a_user_will_want():
    for liked in ("/x", "/y"):
        source = [(f"fan-{n}", liked, 5.0) for n in range(30)] + [("ann", liked, 5.0)]
        planner = make_planner("rsvd", PlannerSetup(source=source))
        cutter = Slots(SlotLength(requests=2))
        for key in ["/x", "/y"] * 10:
            if slot := cutter.add(Demand(Request(0, "ann", key, 1), "a")):
                plan = planner.plan(slot, {"a": 1}, False, {})
        assert list(replace(plan, holdings=holdings(plan)).holders()) == [liked]


def test_a_slot_by_time_ends_before_the_request_that_is_past_it():
    cutter = Slots(SlotLength.parse("1m"))
    ended = [cutter.add(Demand(Request(t, "", f"/{t}", 1), "a")) for t in (61, 119, 120, 500)]
    assert [slot and list(slot.places) for slot in ended] == [None, None, ["/61", "/119"], ["/120"]]
    assert (cutter.tick(539), list(cutter.tick(540).places)) == (None, ["/500"])
    for text in ("0", "0s", "1.5", "soon", ""):
        with pytest.raises(InputError, match="not a slot"):
            SlotLength.parse(text)


def test_a_map_and_a_source_are_read_as_people_save_them(tmp_path):
    text = MAP.replace(",", ";") + "User;ann;50,5;0\n\nuser;ben;500;0;\nuser;cy;700;0\n"
    (tmp_path / "map").write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    mapped = read_coverage(tmp_path / "map").mapped
    assert mapped == {"ann": {"fap-1", "fap-2"}, "ben": set(), "cy": {"fap-3"}}
    (tmp_path / "source").write_text("\ufeffuserId,movieId,rating\nann,7,4.5\nben,8\n")
    assert read_source(tmp_path / "source") == [("ann", "7", 4.5), ("ben", "8", 1)]


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_coverage, MAP + "user,ann,north,0\n", "line 5 .* its x is 'north'"),
        (read_coverage, MAP + "tower,t,0,0\n", "not fap or user"),
        (read_coverage, MAP + "fap,fap-1,5,5\n", "has a position already"),
        (read_coverage, "kind,name,x,y\nuser,ann,0,0\n", "places no F-AP"),
        (read_source, "user,key,rating\nann,/a,-1\n", "line 2 .* 0 or more"),
        (read_source, "user;key;rating\nann;/a;1,200\n", "can be read two ways"),
        (read_source, "a,b\n1,2\n", "no header line"),
    ],
)
def test_a_wrong_map_or_source_names_the_cause(tmp_path, read, text, cause):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "file")


@pytest.mark.parametrize("limit", [6000, pytest.param(None, marks=pytest.mark.slow)])
def test_every_planner_but_tabular_q_runs_on_movielens(movielens, limit):
    trace = read_trace(movielens, Reading(limit=limit))
    for name in SCALABLE:
        result = simulate(trace, name, Capacity(150), Setup(0.5))
        assert 0 < result.reach_hits <= result.hits, name
        assert result.origin_fetches == result.requests - result.hits + result.prefetches
        assert result.prefetches > 0


def test_tabular_q_is_refused_with_the_reason(movielens):
    done = run("fogload", "simulate", movielens, "--policy", "q-learning", "--capacity", 600)
    assert (done.returncode, done.stdout) == (2, "")
    assert "state space is too large" in done.stderr


def test_q_vfa_beats_lru_and_lfu_on_the_generated_markov_trace(tmp_path):
    trace = tmp_path / "markov.csv"
    run("fogload", "generate", "--workload", "markov", "--requests", 30_000, "--out", trace)
    flags = "--policy", "q-vfa,lru,lfu,q-learning", "--capacity", 5, "--faps", 1
    hits = [each["hits"] for each in run_json("fogload", "simulate", trace, *flags)["results"]]
    assert hits[0] > max(hits[1:])


@pytest.mark.parametrize("name", ["asp-gpm", "q-vfa", "rsvd"])
def test_a_lockstep_replay_has_the_simulators_hits_and_fetches(tmp_path, name):
    trace = tmp_path / "trace.csv"
    run("fogload", "generate", "--requests", 260, "--users", 9, "--contents", 40, "--out", trace)
    users = "".join(f"user,user-{n},{25 * n},0\n" for n in range(7))
    (tmp_path / "map").write_text(MAP + users)
    rows = [f"user-{n % 9},/videos/{n % 40},{n % 5}\n" for n in range(200)]
    (tmp_path / "source").write_text("user,key,rating\n" + "".join(rows))
    flags = "--policy", name, "--capacity", 14, "--warmup", 0.3
    flags += "--slot", "3d" if name == "asp-gpm" else 30
    flags += "--coverage", tmp_path / "map", "--source", tmp_path / "source"
    env = {"FOGCACHE_SINR_THRESHOLD": "0.05"}
    [simulated] = run_json("fogload", "simulate", trace, *flags, env=env)["results"]
    [live] = run_json("fogload", "replay", trace, "--local", "--lockstep", *flags, env=env)[
        "results"
    ]
    assert (live["errors"], live["corrupt"]) == (0, 0)
    assert 0 < simulated["reach_hits"] < simulated["hits"]
    for field in ("hits", "reach_hits", "origin_fetches"):
        assert live[field] == simulated[field], field


@pytest.mark.slow
@pytest.mark.parametrize("name", ["asp-ppm", "q-vfa", "rsvd"])
def test_lockstep_on_movielens_has_the_simulators_hits(movielens, name):
    flags = movielens, "--policy", name, "--capacity", 300, "--limit", 5000
    [simulated] = run_json("fogload", "simulate", *flags)["results"]
    [live] = run_json("fogload", "replay", *flags, "--local", "--lockstep")["results"]
    for field in ("hits", "reach_hits", "origin_fetches"):
        assert live[field] == simulated[field] > 0, field


def test_the_timer_plans_paced_fills_and_the_plan_outlasts_a_restart(site, tmp_path):
    (tmp_path / "map").write_text(MAP + "user,ann,50,0\n")
    flags = "--policy", "rsvd", "--capacity", 9, "--slot", "1s", "--coverage", tmp_path / "map"
    paths = [site.add(f"/planned/{n}", bytes([n]) * 100_000) for n in range(6)]
    ann, data = {"X-Fog-User": "ann"}, tmp_path / "data"
    with Region(data, site.url, *flags, fill_rate="250kB") as region:
        url, began = region.faps[0]["url"], time.monotonic()
        for path in paths:
            http.get(url + path, headers=ann | {"Cookie": "secret"})
        wait_for(lambda: region.status()["objects"] == 6)
        assert time.monotonic() - began > 5 * 100 / 250
        assert region.total("fogcache_prefetched_bytes_total") == 600_000
        assert all("cookie" not in site.requests[path][-1].headers for path in paths)
        assert (
            sum(
                metrics(fap["control_url"])["fogcache_best_responses_total",] > 0
                for fap in region.faps
            )
            == 3
        )

        replies = [http.get(url + path, headers=ann) for path in paths]
        places = sorted(reply.headers["cache-status"].partition("detail=")[2] for reply in replies)
        assert places == ["local; reach"] * 3 + ["peer; reach"] * 3
        shares = [
            region.total("fogcache_planned_requests_total", s) for s in ("local", "peer", "origin")
        ]
        assert shares == [3, 3, 6]
        assert (
            0 <= metrics(region.file["predictor"]["url"])["fogcache_planner_forecast_error",] <= 2
        )
        plans = region.status()["learning"]["plans"]

    with Region(data, site.url, *flags) as region:
        assert region.status()["learning"]["plans"] >= plans > 0
        assert [site.fetches(path) for path in paths] == [2] * 6
        assert all(is_hit(region.get(path, 1)) for path in paths)
        os.kill(pid := region.file["predictor"]["pid"], signal.SIGSTOP)
        try:  # with no planner, the region decides as LRU
            wait_for(lambda: is_hit(http.get(region.faps[0]["url"] + site.add("/as-lru"))))
        finally:
            os.kill(pid, signal.SIGCONT)
        assert "Traceback" not in region.logs()

    with Region(data, site.url, "--faps", 1, "--policy", "lru") as region:
        store = redis.from_url(region.file["region_store"]["url"])
        user = region.control("POST", "/user/token?user=ann").json()["token"].partition(".")[0]
        assert user in unpack_planner(store.hget("fog:rsvd:planner", "state"))[0].notes["users"]
        region.control("DELETE", "/user?user=ann").raise_for_status()
        assert user not in str(unpack_planner(store.hget("fog:rsvd:planner", "state"))[0].notes)


@pytest.mark.parametrize(
    ("study", "flags", "figures"),
    [
        ("garg", ("--files", 10, "--slots", 14), "2345"),
        ("q-learning", ("--slots", 200, "--seeds", 1), "3456"),
        ("transfer", ("--seeds", 1), "1234"),
    ],
)
def test_a_study_writes_each_figure_as_a_plot_and_a_table(tmp_path, study, flags, figures):
    done = run("fogload", "study", study, *flags, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    for number in figures:
        assert (tmp_path / f"figure-{number}.png").read_bytes().startswith(b"\x89PNG")
        rows = list(csv.reader((tmp_path / f"figure-{number}.csv").read_text().splitlines()))
        assert len(rows) > 4
        assert "nan" not in {cell for row in rows for cell in row}
