"""A region whose processes a test kills, freezes, cuts off and starts again, all on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import sys
import threading
import time

import httpx
import redis

from fogcache._local import LocalRegion
from fogcache._ports import free_ports
from fogcache._processes import Child, stop
from fogcache._secrets import write_private
from harness import Site, http, wait_for

CAPACITY = 24 * 2**20


class Link:
    """A TCP relay to a local port. While it is `cut`, what is sent is lost."""

    def __init__(self, port):
        self.cut = False
        self._port = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._listener.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self._port))
                except OSError:
                    near.close()
                    continue
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if not self.cut:
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()


class Rig(LocalRegion):
    """Nothing restarts by itself. Paths under /site/ go to `site`, the rest to `fogload origin`.

    `down` has, for each F-AP, the times between which a request to it may fail.
    """

    def __init__(self, data, faps=3, **settings):
        [self._origin_port] = free_ports(1)
        self.site = Site()
        self.settings = {
            "ORIGIN": f"http://127.0.0.1:{self._origin_port}",
            "ORIGINS": f"/site/={self.site.url}",
            "CAPACITY": f"{CAPACITY}B",
            "STRIPE_FROM": "20kB",
            "HOT": "2MiB",
            "MIN_SAMPLES": "20",
            "LEARNED_HITS": "50",
        } | {name.upper(): str(value) for name, value in settings.items()}
        super().__init__(data, faps, 0, self.settings)
        self.names = list(self._names)
        self.links = {name: Link(self._store_ports["region"]) for name in self.names}
        self.down = {name: [] for name in self.names}
        self.takeovers = []  # seconds

    def __enter__(self):
        self.data.mkdir(exist_ok=True)
        command = [sys.executable, "-m", "fogload", "origin", "--port", str(self._origin_port)]
        origin = Child("origin", command, {}, self.data / "origin.log")
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.site)
            for link in self.links.values():
                stack.callback(link.close)
            stack.callback(stop, [origin])
            origin.start()
            super().__enter__()
            stack.callback(super().__exit__)
            self._rest = stack.pop_all()
        return self

    def __exit__(self, *_):
        for child in self._children():
            if not child.dead:
                os.kill(child.pid, signal.SIGCONT)
        self._rest.close()

    def _variables(self, name):
        variables = super()._variables(name)
        if name in self.links and "REGION_STORE" not in self.settings:
            variables["REGION_STORE"] = (
                f"redis://:{self._password}@127.0.0.1:{self.links[name].port}"
            )
        return variables | self.settings

    def _prepare(self):
        super()._prepare()
        for name in self.names:
            self.bar_from_peers(name, False)
            self._services[name]._variables["FOGCACHE_TOKEN_FILE"] = str(
                self.data / f"{name}.token"
            )

    # Faults

    def bar_from_peers(self, name, barred):
        """With a token of its own, no call passes between it and another F-AP."""
        write_private(self.data / f"{name}.token", "x" * 16 if barred else self.token)

    def signal(self, name, number):
        """`name` is a service's, or that and "-store"."""
        if name in self.names and number != signal.SIGCONT:
            self.down[name].append([time.monotonic(), float("inf")])
        child = self.child(name)
        os.kill(child.pid, number)
        if number == signal.SIGKILL:
            wait_for(lambda: child.dead)
        if name in self.names and number == signal.SIGCONT:
            self.down[name][-1][1] = time.monotonic()

    def kill(self, name):
        self.signal(name, signal.SIGKILL)

    @contextlib.contextmanager
    def frozen(self, name):
        self.signal(name, signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(name, signal.SIGCONT)

    def wipe(self, store):
        shutil.rmtree(self.data / store / "appendonlydir")

    def start(self, *names):
        for name in names:
            self.child(name).start()
        for name in set(names) & set(self.names):
            url = f"{self.control_url_of(name)}/healthz"
            wait_for(lambda url=url: http.get(url).is_success, 60, httpx.HTTPError)
            self.down[name][-1][1] = time.monotonic()

    # Views

    def child(self, name):
        return next(child for child in self._children() if child.name == name)

    def living(self):
        return [name for name in self.names if self.is_up(name)]

    def is_up(self, name):
        return not self.down[name] or self.down[name][-1][1] < float("inf")

    def url_of(self, name):
        return f"http://127.0.0.1:{self._public[name]}"

    def control_url_of(self, name):
        return f"http://127.0.0.1:{self._control[name]}"

    def redis(self, name):
        return redis.from_url(self._store_url(name), socket_timeout=10)

    def control(self, method, path, name=None, **options):
        url = self.control_url_of(name or self.living()[0]) + path
        headers = {"Authorization": f"Bearer {self.token}"}
        return http.request(method, url, headers=headers, **options).raise_for_status()

    def status(self, name=None):
        return self.control("GET", "/status", name).json()

    def head(self):
        return wait_for(lambda: self.status()["head"])

    def follower(self, chooser):
        return chooser.choice([name for name in self.living() if name != self.head()])

    def readiness(self, name):
        return http.get(self.control_url_of(name) + "/readyz").text.strip()

    def directory(self, name):
        snapshot = self.control("POST", "/_internal/directory", name, content="null").json()
        return {entry["version"]: entry for entry in snapshot["entries"]}

    def disorder(self):
        """What keeps the region from being whole: the first thing found, or None."""
        living = self.living()
        for name in living:
            if (cause := self.readiness(name)) != "ok":
                return f"{name}: {cause}"
        status = self.status()
        if [fap["name"] for fap in status["faps"]] != living or not status["learning"]:
            return "a service is missing"
        directories = [self.directory(name) for name in living]
        if any(each != directories[0] for each in directories):
            return "the directories differ"
        expected = {
            (piece["fap"], version): piece["stop"] - piece["start"]
            for version, entry in directories[0].items()
            for piece in entry["pieces"]
            if piece["stop"]
        }
        stored = {}
        for name in living:
            store = self.redis(name)
            pipeline, keys = store.pipeline(), list(store.scan_iter("fog:piece:*", 1000))
            for key in keys:
                pipeline.hvals(key)
            for key, chunks in zip(keys, pipeline.execute(), strict=True):
                stored[name, key.decode().removeprefix("fog:piece:")] = sum(map(len, chunks))
            if {key.decode() for key in store.hkeys("fog:directory")} != set(directories[0]):
                return f"{name} has stored another directory"
        if orphans := stored.keys() - expected.keys():
            return f"{len(orphans)} pieces are orphaned"
        if stored != expected:
            return f"{len(expected.items() - stored.items())} pieces are missing"
        return "over capacity" if sum(stored.values()) > CAPACITY else None

    def wait_until_whole(self, patience=30):
        started = time.monotonic()
        while True:
            try:
                cause = self.disorder()
            except (httpx.HTTPError, redis.RedisError) as error:
                cause = repr(error)
            if not cause:
                return time.monotonic() - started
            assert time.monotonic() - started < patience, cause
            time.sleep(0.2)

    def logs(self):
        return "".join(path.read_text() for path in (self.data / "logs").iterdir())
