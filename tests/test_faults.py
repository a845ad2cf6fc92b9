"""Faults under load: each by itself, and all of them in a long, seeded run."""

import random
import time

import numpy as np
import pytest

import faults
from fault_rig import Rig
from harness import wait_for
from load import Load

# They take longest, and other faults take the same paths.
SLOW = {
    faults.a_fap_stays_away_and_the_layouts_are_repaired,
    faults.a_redis_freezes,
    faults.the_head_is_cut_off_from_its_peers,
}


def suffer(rig, load, fault, chooser):
    """Return how long the region took to be whole again."""
    load.run_for(150)
    models = faults.models(rig)
    fault(rig, load, chooser)
    load.run_for(100)
    with load.resting():
        seconds = rig.wait_until_whole()
    assert (load.wrong, load.failed) == ([], []), fault.__name__
    after = faults.models(rig)
    assert [user for user, job in models.items() if after.get(user, b"") < job] == []
    assert "Traceback" not in rig.logs()
    return seconds


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("rig")) as rig, Load(rig) as load:
        yield rig, load


@pytest.mark.parametrize(
    "fault",
    [pytest.param(each, marks=[pytest.mark.slow] * (each in SLOW)) for each in faults.FAULTS],
    ids=lambda fault: fault.__name__,
)
def test_clients_get_the_right_bytes_when(loaded, fault):
    suffer(*loaded, fault, random.Random(fault.__name__))


@pytest.mark.slow
@pytest.mark.parametrize("planner", ["asp-ftl", "q-vfa", "rsvd"])
def test_a_planner_goes_on_after_each_service_is_killed(tmp_path, planner):
    def plans():
        return (rig.status()["learning"] or {}).get("plans", 0)

    with Rig(tmp_path, policy=planner, slot=200, capacity="3MiB") as rig, Load(rig) as load:
        for victim in (*rig.names, "predictor", "fap-2-store"):
            load.run_for(600)
            rig.kill(victim)
            load.run_for(1200)
            rig.start(victim)
            before, hits = wait_for(plans), load.hits
            wait_for(lambda before=before: plans() > before + 2)
            assert load.hits > hits
            with load.resting():
                rig.wait_until_whole()
                assert sum(fap["stored_bytes"] for fap in rig.status()["faps"]) <= 3 * 2**20
    assert (load.wrong, load.failed, "Traceback" in rig.logs()) == ([], [], False)


@pytest.mark.slow
@pytest.mark.timeout(1500)
@pytest.mark.parametrize("architecture", [1, 2])
def test_chaos(tmp_path, architecture):
    chooser, began, recoveries = random.Random(architecture), time.monotonic(), []
    planned = list(faults.FAULTS)
    if architecture == 2:
        planned.remove(faults.the_learner_is_killed_with_a_job_in_hand)
    with Rig(tmp_path, 4, architecture=architecture) as rig, Load(rig, architecture, 0) as load:
        while load.requests < 100_000:
            for fault in chooser.sample(planned, len(planned)):
                load.run_for(5500)
                recoveries.append(suffer(rig, load, fault, chooser))
        with load.resting():
            for user, (acknowledged, sent) in load.models.items():
                name = rig.control("POST", f"/user/token?user={user}").json()["token"].split(".")[0]
                stored = rig.redis("region").hget(f"fog:auto:user:{name}", "uploaded")
                assert acknowledged <= np.frombuffer(stored)[0] * 1024 <= sent
        assert load.models or faults.models(rig)
    print(
        f"\n{load.requests:,} requests in {time.monotonic() - began:.0f} s, {load.hits:,} hits, "
        f"{load.excused} failed at an F-AP that was down; {len(recoveries)} faults; "
        f"slowest takeover {max(rig.takeovers):.1f} s, and recovery {max(recoveries):.1f} s; "
        f"{sum(sent for _, sent in load.models.values()):,} uploads"
    )
    assert max(rig.takeovers) < 5
