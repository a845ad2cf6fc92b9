"""What the benchmarks share: nginx as origin and as rival, and a region, all on loopback."""

import contextlib
import os
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from fogcache._local import LocalRegion
from fogcache._ports import free_ports
from fogcache._processes import Child, stop

_CONFIGURATION = """
daemon off; worker_processes 1; pid {home}/pid; error_log stderr error;
events {{ worker_connections 1024; }}
http {{
    access_log off; sendfile on; keepalive_requests 100000000;
    client_body_temp_path {home}/t1; proxy_temp_path {home}/t2; fastcgi_temp_path {home}/t3;
    uwsgi_temp_path {home}/t4; scgi_temp_path {home}/t5;
    {body}
}}
"""
_ORIGIN = """
    server {{
        listen 127.0.0.1:{port}; root {files};
        add_header Cache-Control "public, max-age=86400";
        location /unsized/ {{ alias {files}/; ssi on; ssi_types *; }}
    }}
"""
_RIVAL = """
    proxy_cache_path {home}/cache keys_zone=cache:32m max_size=256m use_temp_path=off;
    upstream origin {{ server {origin}; keepalive 64; }}
    server {{
        listen 127.0.0.1:{port};
        location / {{
            proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache cache; proxy_cache_lock on;
        }}
    }}
"""


def require(*programs: str) -> None:
    if missing := [program for program in programs if not shutil.which(program)]:
        sys.exit(f"install {' and '.join(missing)} first")


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="fogbench-") as name:
        Path(name).chmod(0o755)  # nginx's worker may run as another user
        yield Path(name)


@contextlib.contextmanager
def _nginx(body: str, **values: object) -> Iterator[str]:
    [port] = free_ports(1)
    with folder() as home:
        text = _CONFIGURATION.format(home=home, body=body.format(home=home, port=port, **values))
        (home / "nginx.conf").write_text(text)
        child = Child(
            "nginx", ["nginx", "-e", "stderr", "-c", f"{home}/nginx.conf"], {}, home / "log"
        )
        child.start()
        try:
            while socket.socket().connect_ex(("127.0.0.1", port)):
                if child.dead:
                    sys.exit(f"nginx did not start: {child.last_words()}")
                time.sleep(0.05)
            yield f"http://127.0.0.1:{port}"
        finally:
            stop([child])


@contextlib.contextmanager
def origin(sizes: list[int]) -> Iterator[str]:
    """It serves /SIZE, and /unsized/SIZE with no Content-Length. A query makes another object."""
    with folder() as files:
        for size in sizes:
            with (files / str(size)).open("wb") as file:
                file.write(os.urandom(min(size, 2**20)).replace(b"<", b">"))
                file.truncate(size)
        with _nginx(_ORIGIN, files=files) as url:
            yield url


def rival(origin_url: str) -> contextlib.AbstractContextManager[str]:
    return _nginx(_RIVAL, origin=origin_url.removeprefix("http://"))


@contextlib.contextmanager
def region(origin_url: str, faps: int, **settings: str) -> Iterator[LocalRegion]:
    with (
        folder() as data,
        LocalRegion(data, faps, 0, {"ORIGIN": origin_url, **settings}) as started,
    ):
        yield started
