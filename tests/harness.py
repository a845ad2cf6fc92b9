"""Real processes and a scripted origin for the scenario tests."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict
from http.cookiejar import CookieJar, DefaultCookiePolicy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import redis
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[1]
http = httpx.Client(
    trust_env=False,
    timeout=30,
    limits=httpx.Limits(max_keepalive_connections=0),
    cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
)


def wait_for(condition, timeout=30, ignoring=()):
    deadline = time.monotonic() + timeout
    while True:
        try:
            if value := condition():
                return value
        except ignoring:
            pass
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.05)


def command(program, *arguments):
    return [sys.executable, "-m", program, *map(str, arguments)]


def run(program, *arguments, env=None, timeout=170):
    return subprocess.run(
        command(program, *arguments),
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def run_json(program, *arguments, **options):
    done = run(program, *arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def is_running(pid):
    listing = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return listing.stdout.strip()[:1] not in ("", "Z")


def is_hit(response):
    return re.search(r";\s*hit\b", response.headers["cache-status"].rpartition(",")[2]) is not None


def metrics(url):
    """Samples by name and label values: ("fogcache_requests_total", "hit")."""
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(http.get(f"{url}/metrics").text)
        for sample in family.samples
    }


def dump(url, only=None):
    """All that a Redis holds, or one key's part of it, as bytes."""
    store = redis.from_url(url)
    readers = {
        b"string": store.get,
        b"hash": store.hgetall,
        b"stream": store.xrange,
        b"zset": lambda key: store.zrange(key, 0, -1),
        b"none": lambda key: None,
    }
    keys = [only] if only else store.scan_iter()
    return repr({key: readers[store.type(key)](key) for key in keys}).encode()


class Site:
    """An origin that serves what a test gives it, and remembers what it was asked."""

    def __init__(self, tls=None):
        self.handlers = {}
        self.requests = defaultdict(list)
        site = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def handle_any(self):
                self.body = self.read_body()
                site.requests[self.path].append(self)
                self.close_connection = True
                site.handlers.get(self.path, lambda request: request.reply(b"", 404))(self)

            do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = handle_any

            def read_body(self):
                if self.headers.get("transfer-encoding") != "chunked":
                    return self.rfile.read(int(self.headers.get("content-length", 0)))
                body = b""
                while size := int(self.rfile.readline(), 16):
                    body += self.rfile.read(size + 2)[:-2]
                self.rfile.readline()
                return body

            def start(self, status, headers):
                self.send_response_only(status)
                lines = headers.items() if isinstance(headers, dict) else headers
                for name, value in [*lines, ("Connection", "close")]:
                    self.send_header(name, str(value))
                self.end_headers()

            def reply(self, body, status=200, headers=None):
                self.start(status, {"Content-Length": len(body), **(headers or {})})
                if self.command != "HEAD":
                    self.wfile.write(body)

            def log_message(self, *_):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 512

            def handle_error(self, *_):
                pass

        self._server = Server(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def add(self, path, body=b"body", cache_control="max-age=3600", status=200, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if cache_control:
            headers["Cache-Control"] = cache_control
        self.handlers[path] = lambda request: request.reply(body, status, headers)
        return path

    def fetches(self, path):
        return len(self.requests[path])


class Region:
    """`fogcache up`, as a user runs it. Keyword settings become FOGCACHE_* variables."""

    def __init__(self, data, origin, *flags, **settings):
        self.data = data
        self._command = command(
            "fogcache", "up", "--origin", origin, "--data", data, "--port", 0, *flags
        )
        self._env = {f"FOGCACHE_{name.upper()}": str(value) for name, value in settings.items()}

    def __enter__(self):
        self.process = subprocess.Popen(
            self._command, env=os.environ | self._env, stdout=subprocess.PIPE
        )
        assert self.process.stdout.readline().startswith(b"Serving"), "the region did not start"
        self.auth = {"Authorization": f"Bearer {self.file['token']}"}
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGTERM)
        self.process.communicate(timeout=60)

    @property
    def file(self):
        return json.loads((self.data / "region.json").read_text())

    @property
    def faps(self):
        return self.file["faps"]

    def pids(self):
        file = self.file
        services = [file[name]["pid"] for name in ("predictor", "learner", "region_store")]
        return services + [fap[field] for fap in file["faps"] for field in ("pid", "store_pid")]

    def stores(self):
        return [self.file["region_store"]["url"], *(fap["store_url"] for fap in self.faps)]

    def control(self, method, path, fap=0, **options):
        url = self.faps[fap]["control_url"] + path
        return http.request(method, url, headers=self.auth, **options)

    def status(self, fap=0):
        return self.control("GET", "/status", fap).raise_for_status().json()

    def settle(self, fap=0):
        self.control("POST", "/settle", fap).raise_for_status()

    def request(self, method, path, fap=0, **options):
        """A request, and then a wait until the region has acted on it."""
        response = http.request(method, self.faps[fap]["url"] + path, **options)
        self.settle(fap)
        return response

    def get(self, path, fap=0, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.request("GET", path, fap, headers=headers)

    def pieces(self):
        """For each F-AP, the bytes in its Redis by version."""
        found = []
        for fap in self.faps:
            store = redis.from_url(fap["store_url"])
            keys = store.scan_iter("fog:piece:*")
            found.append({key: sum(map(len, store.hvals(key))) for key in keys})
        return found

    def total(self, *name):
        """A metric, summed over the F-APs."""
        return sum(metrics(fap["control_url"]).get(name, 0) for fap in self.faps)

    def connect(self, request, fap=0):
        client = socket.create_connection(("127.0.0.1", httpx.URL(self.faps[fap]["url"]).port), 20)
        client.sendall(request)
        return client

    def logs(self):
        return "".join(path.read_text() for path in (self.data / "logs").iterdir())
