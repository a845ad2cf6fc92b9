import os
import subprocess
from pathlib import Path

import pytest
import redis
from hypothesis import settings

from fogcache._local import redis_server
from fogcache._ports import free_ports
from harness import Site, wait_for

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")

for name in [name for name in os.environ if name.startswith("FOGCACHE_")]:
    del os.environ[name]


@pytest.fixture(scope="session")
def shared():
    """Real traces and reference values, which their terms keep out of the repository."""
    folder = Path(os.environ.get("SHARED_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "traces" / "movielens-2016").is_dir():
        pytest.skip("the real traces are absent; see docs/development.md")
    return folder


@pytest.fixture(scope="session")
def movielens(shared):
    return shared / "traces" / "movielens-2016"


@pytest.fixture(scope="module")
def site():
    with Site() as started:
        yield started


@pytest.fixture(scope="session")
def _redis_url(tmp_path_factory):
    [port] = free_ports(1)
    command = [redis_server(), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    folder = tmp_path_factory.mktemp("redis")
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as server:
        url = f"redis://127.0.0.1:{port}"
        wait_for(lambda: redis.from_url(url).ping(), ignoring=redis.ConnectionError)
        yield url
        server.terminate()


@pytest.fixture
def redis_url(_redis_url):
    """A real server, emptied for each test."""
    redis.from_url(_redis_url).flushall()
    return _redis_url
