"""Builds the image and runs the compose stack, all but Grafana.

The base images are the stand-ins from deploy/build-standins.sh, unless BASE_IMAGES is "public".
"""

import json
import math
import os
import shlex
import subprocess
import sys
import time

import httpx
import pytest
import yaml

from fogcache._ports import free_ports
from fogload._bodies import body
from harness import ROOT, http, is_hit, wait_for

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1200)]

PORTS = ("FAP_1_PORT", "FAP_2_PORT", "FAP_3_PORT", "CONTROL_PORT", "PROMETHEUS_PORT")
PANELS = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())["panels"]
QUIET = {("ok", "inactive"), ("ok", "pending"), ("unknown", "inactive"), ("unknown", "unknown")}


class Stack:
    def __init__(self):
        self.ports = dict(zip(PORTS, free_ports(len(PORTS)), strict=True))
        self.project = f"fogcache-test-{os.getpid()}"
        self.env = os.environ | {name: str(port) for name, port in self.ports.items()}
        self.env |= {"IMAGE": "fogcache:test", "COMPOSE_HTTP_TIMEOUT": "300"}
        self.env |= {"FOGCACHE_CAPACITY": "8MiB", "FOGCACHE_CYCLE": "2s", "LOAD_REQUESTS": "2000"}
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True)
        default = "docker-compose" if plugin.returncode else "docker compose"
        self.command = [*shlex.split(os.environ.get("COMPOSE", default)), "-p", self.project]
        if os.environ.get("BASE_IMAGES") != "public":
            script = ROOT / "deploy" / "build-standins.sh"
            subprocess.run([script], check=True, env=os.environ | {"PYTHON": sys.executable})
            self.command += ["--env-file", "deploy/standins.env"]

    def __call__(self, *arguments, **env):
        done = subprocess.run(
            [*self.command, *arguments],
            cwd=ROOT,
            env=self.env | env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    def up(self, **env):
        """All that a plain `up` would start, except Grafana."""
        defined = yaml.safe_load(self("config"))["services"]
        services = {name for name, each in defined.items() if not each.get("profiles")} - {
            "grafana"
        }
        self("up", "--detach", *services, **env)
        wait_for(lambda: set(self.health()) == {"healthy"}, timeout=180)

    def health(self):
        label = f"label=com.docker.compose.project={self.project}"
        ids = subprocess.check_output(["docker", "ps", "-aq", "--filter", label], text=True).split()
        states = [
            each["State"]
            for each in json.loads(subprocess.check_output(["docker", "inspect", *ids]))
        ]
        return [state["Health"]["Status"] for state in states if "Health" in state]

    def link(self, service, verb, *networks):
        """Connect a container of this stack to its networks, or disconnect it."""
        container = self("ps", "-q", service).strip()
        for network in networks:
            alias = ["--alias", service] * (verb == "connect")
            command = ["docker", "network", verb, *alias, f"{self.project}_{network}", container]
            subprocess.run(command, check=True)

    def url(self, port):
        return f"http://127.0.0.1:{self.ports[port]}"

    def query(self, expression):
        for variable, value in (("$__rate_interval", "2m"), ("$__range", "15m")):
            expression = expression.replace(variable, value)
        reply = http.get(
            self.url("PROMETHEUS_PORT") + "/api/v1/query", params={"query": expression}
        )
        assert reply.status_code == 200, reply.text
        return [float(series["value"][1]) for series in reply.json()["data"]["result"]]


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
    auth = {
        "Authorization": f"Bearer {stack('exec', '-T', 'fap-1', 'cat', '/secrets/token').strip()}"
    }
    path = "/parted?bytes=200000"

    def status():
        return http.get(stack.url("CONTROL_PORT") + "/status", headers=auth).json()

    def get(name):
        reply = http.get(stack.url(f"FAP_{name[-1]}_PORT") + path)
        assert reply.content == body(path, 0, 200_000)
        return reply

    def part(head, networks):
        wait_for(lambda: is_hit(get(head)))
        stack.link(head, "disconnect", *networks)
        began = time.monotonic()
        wait_for(lambda: status()["head"] not in (None, head))
        assert time.monotonic() - began < 10  # each look at the status may wait on the lost F-AP
        get("fap-1")

    def heal(name, networks):
        stack.link(name, "connect", *networks)
        wait_for(lambda: [fap["problem"] for fap in status()["faps"]] == [None] * 3)

    # The first F-AP is the witness, so it must keep the network on which its ports are published.
    if status()["head"] == "fap-1":
        part("fap-1", ["stores"])
        heal("fap-1", ["stores"])
    part(head := status()["head"], ["default", "stores"])
    purged = http.post(stack.url("CONTROL_PORT") + "/purge", headers=auth, json={"urls": [path]})
    assert purged.json()["unreached"] == [head]
    inside = f"import urllib.request as u; u.urlopen('http://127.0.0.1:8100{path}')"
    with pytest.raises(AssertionError, match=r"HTTP Error 50[24]"):  # and not its own copy
        stack("exec", "-T", head, "python3", "-IS", "-c", inside)
    heal(head, ["default", "stores"])
    assert not is_hit(wait_for(lambda: get(head), ignoring=httpx.TransportError))


def test_content_outlasts_the_containers_and_one_variable_changes_the_origin(stack):
    path = "/film?bytes=200000"
    wait_for(lambda: is_hit(http.get(stack.url("FAP_1_PORT") + path)))
    stack("down")
    stack.up()
    hit = http.get(stack.url("FAP_3_PORT") + path)
    assert (is_hit(hit), hit.content) == (True, body(path, 0, 200_000))

    stack.up(FOGCACHE_ORIGIN="http://prometheus:9090")
    assert "Prometheus" in http.get(stack.url("FAP_2_PORT") + "/-/healthy").text
    assert http.get(stack.url("FAP_3_PORT") + path).status_code == 404


def test_architecture_2_fills_every_panel_with_no_learner(stack):
    stack("down", "--volumes")
    stack.command += ["-f", "docker-compose.yml", "-f", "docker-compose.architecture-2.yml"]
    stack.up()
    replay_and_check_the_dashboard(stack, targets=5)
    assert costs(stack, "learner") + costs(stack, "device") == [False, False, True, True]
