"""The compose stack, under a name and on ports of its own.

The base images are the stand-ins from deploy/build-standins.sh, unless BASE_IMAGES is "public".
"""

import contextlib
import json
import os
import shlex
import subprocess
import sys

import httpx
import yaml

from fogcache._ports import free_ports
from fogload._bodies import body
from harness import ROOT, http, wait_for

PORTS = ("FAP_1_PORT", "FAP_2_PORT", "FAP_3_PORT", "CONTROL_PORT", "PROMETHEUS_PORT")


class Stack:
    def __init__(self):
        self.ports = dict(zip(PORTS, free_ports(len(PORTS)), strict=True))
        self.project = f"fogcache-test-{os.getpid()}"
        self.env = os.environ | {name: str(port) for name, port in self.ports.items()}
        self.env |= {"IMAGE": "fogcache:test", "COMPOSE_HTTP_TIMEOUT": "300"}
        self.env |= {"FOGCACHE_CAPACITY": "8MiB", "FOGCACHE_CYCLE": "2s", "LOAD_REQUESTS": "2000"}
        self.env |= {"FOGCACHE_ORIGIN_TIMEOUT": "8s"}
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
        self._token = self("exec", "-T", "fap-1", "cat", "/secrets/token").strip()
        self.wait_until_whole()

    def wait_until_whole(self):
        def is_whole():
            status = self.status()
            return status["head"] and [fap["problem"] for fap in status["faps"]] == [None] * 3

        wait_for(is_whole, 60, httpx.TransportError)

    def health(self):
        label = f"label=com.docker.compose.project={self.project}"
        ids = subprocess.check_output(["docker", "ps", "-aq", "--filter", label], text=True).split()
        states = [
            each["State"]
            for each in json.loads(subprocess.check_output(["docker", "inspect", *ids]))
        ]
        return [state["Health"]["Status"] for state in states if "Health" in state]

    @contextlib.contextmanager
    def parted(self, service, *networks):
        """A container of this stack is off those networks. It comes back even if a test fails."""
        container = self("ps", "-q", service).strip()

        def link(*verb):
            for network in networks:
                command = ["docker", "network", *verb, f"{self.project}_{network}", container]
                subprocess.run(command, check=True)

        link("disconnect")
        try:
            yield
        finally:
            link("connect", "--alias", service)
            self.wait_until_whole()

    def control(self, method, path, **options):
        headers = {"Authorization": f"Bearer {self._token}"}
        reply = http.request(method, self.url("CONTROL_PORT") + path, headers=headers, **options)
        return reply.raise_for_status().json()

    def status(self):
        return self.control("GET", "/status")

    def get(self, fap, path):
        """`path` ends in the size of the body, which is checked."""
        reply = http.get(self.url(f"FAP_{fap[-1]}_PORT") + path)
        is_intact = reply.content == body(path, 0, int(path.rpartition("=")[2]))
        assert is_intact, (reply.status_code, reply.headers)
        return reply

    def cache(self, path):
        """Make it the only object. A hit proves less: the head may yet decline the body."""
        self.control("POST", "/purge", json={"prefixes": ["/"]})
        wait_for(lambda: self.status()["objects"] == 0)
        wait_for(lambda: self.get("fap-3", path) and self.status()["objects"] == 1)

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
