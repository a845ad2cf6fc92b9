"""Builds the image and runs the compose stack, all but Grafana."""

import json
import math
import time

import httpx
import pytest

from compose_stack import Stack
from harness import ROOT, http, is_hit, wait_for

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1200)]

PANELS = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())["panels"]
QUIET = {("ok", "inactive"), ("ok", "pending"), ("unknown", "inactive"), ("unknown", "unknown")}


@pytest.fixture(scope="module")
def stack():
    stack = Stack()
    try:
        stack("build")
        stack.up()
        yield stack
    finally:
        print(stack("logs", "--no-color", "--tail", "30"))
        stack("down", "--volumes", "--remove-orphans", "--timeout", "5")


def replay_and_check_the_dashboard(stack, targets):
    wait_for(lambda: sum(stack.query('up{job!="devices"}')) == targets, 60, httpx.HTTPError)
    report = stack("run", "--rm", "--no-deps", "--use-aliases", "-T", "load")
    assert "0 errors, 0 corrupt bodies" in report
    without_data = [
        (panel["title"], target["expr"])
        for panel in PANELS
        for target in panel["targets"]
        if not any(map(math.isfinite, stack.query(target["expr"])))
    ]
    assert without_data == []
    firsts = {panel["title"]: stack.query(panel["targets"][0]["expr"]) for panel in PANELS}
    for title in (
        "Against other policies",
        "Object hit ratio",
        "Byte hit ratio",
        "Prediction loss",
    ):
        assert 0.05 < firsts[title][0] < 0.95, title
    for title in ("Backhaul saved", "Present users", "Retraining", "Occupancy by F-AP"):
        assert min(firsts[title]) > 0, title
    # The F-APs are scraped at different moments, so the sum is exact only once all is quiet.
    wait_for(lambda: sum(stack.query("fogcache_stored_bytes")) <= 8 * 2**20)


def costs(stack, who):
    """Whether `who` has done any signalling, and any learning."""
    return [
        sum(stack.query(f"max_over_time({metric}[2m])")) > 0
        for metric in (
            f'fogcache_signalling_bytes_total{{link="{who}"}}',
            f'fogcache_learning_cpu_seconds_total{{place="{who}"}}',
        )
    ]


def test_architecture_1_fills_every_panel_of_the_dashboard(stack):
    replay_and_check_the_dashboard(stack, targets=6)
    assert costs(stack, "learner") + costs(stack, "device") == [True, True, False, False]


def test_the_services_are_not_root_and_status_works_inside(stack):
    assert stack("exec", "-T", "fap-1", "id", "-u").strip() == "10001"
    status = stack("exec", "-T", "fap-2", "fogcache", "status", "--region", "http://fap-1:9100")
    assert all(f"fap-{number}" in status for number in (1, 2, 3))
    assert http.get(stack.url("CONTROL_PORT") + "/status").status_code == 401
    assert "<title>fogcache" in http.get(stack.url("CONTROL_PORT")).text
    [alerts] = http.get(stack.url("PROMETHEUS_PORT") + "/api/v1/rules").json()["data"]["groups"]
    assert {(rule["health"], rule["state"]) for rule in alerts["rules"]} <= QUIET


def test_a_head_that_is_partitioned_is_replaced_and_applies_the_purge_that_it_missed(stack):
    # The first F-AP is the witness, so it must not be the head. Losing the stores sees to that.
    stack.cache(path := "/unstored?bytes=2000")
    with stack.parted("fap-1", "stores"):
        wait_for(lambda: stack.status()["faps"][0]["problem"])
        wait_for(lambda: stack.status()["head"] not in (None, "fap-1"))
        wait_for(lambda: is_hit(stack.get("fap-1", path)))

    head = stack.status()["head"]
    stack.cache(path := "/parted?bytes=200000")
    assert is_hit(stack.get(head, path))
    with stack.parted(head, "default", "stores"):
        began = time.monotonic()
        wait_for(lambda: stack.status()["head"] not in (None, head))
        assert time.monotonic() - began < 10  # each look at the status may wait on the lost F-AP
        stack.get("fap-1", path)
        assert stack.control("POST", "/purge", json={"urls": [path]})["unreached"] == [head]
        inside = f"import urllib.request as u; u.urlopen('http://127.0.0.1:8100{path}')"
        with pytest.raises(AssertionError, match=r"HTTP Error 50[24]"):  # and not its own copy
            stack("exec", "-T", head, "python3", "-IS", "-c", inside)
    assert not is_hit(wait_for(lambda: stack.get(head, path), ignoring=httpx.TransportError))


def test_content_outlasts_the_containers_and_one_variable_changes_the_origin(stack):
    stack.cache(path := "/film?bytes=200000")
    stack("down")
    stack.up()
    assert is_hit(stack.get("fap-1", path))

    stack.up(FOGCACHE_ORIGIN="http://prometheus:9090")
    assert "Prometheus" in http.get(stack.url("FAP_2_PORT") + "/-/healthy").text
    assert http.get(stack.url("FAP_3_PORT") + path).status_code == 404


def test_architecture_2_fills_every_panel_with_no_learner(stack):
    stack("down", "--volumes")
    stack.command += ["-f", "docker-compose.yml", "-f", "docker-compose.architecture-2.yml"]
    stack.up()
    replay_and_check_the_dashboard(stack, targets=5)
    assert costs(stack, "learner") + costs(stack, "device") == [False, False, True, True]
