"""The region store behind a password, over TLS, on Sentinel and on Cluster: all real servers."""

import contextlib
import functools
import random
import shutil
import subprocess

import numpy as np
import pytest
import redis
import trustme

import faults
from fault_rig import Rig
from fogcache._errors import FogError
from fogcache._local import redis_server
from fogcache._ports import free_ports
from fogcache.policy._features import DIMENSION
from fogcache.store._connection import region_connection
from fogcache.store._pieces import PieceStore
from harness import run, wait_for
from load import Load

PASSWORD, QUOTED = "p@ss/word", "p%40ss%2Fword"


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(port, *lines, flags=()):
            (folder := tmp_path / str(port)).mkdir()
            (folder / "conf").write_text("\n".join([f"port {port}", "bind 127.0.0.1", *lines, ""]))
            command = [redis_server(), folder / "conf", *flags]
            server = stack.enter_context(
                subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            )
            stack.callback(server.kill)
            wait_for(client(port).ping, ignoring=redis.ConnectionError)
            return server

        yield start


def client(port):
    return redis.Redis("127.0.0.1", port, password=PASSWORD, protocol=2, retry=None)


def start_data_server(start, port, *lines):
    secrets = f"requirepass {PASSWORD}", f"masterauth {PASSWORD}"
    return start(port, *secrets, 'save ""', "repl-diskless-sync-delay 0", *lines)


def is_replica(port):
    return client(port).info("replication").get("master_link_status") == "up"


def sentinel(start):
    """Return the URL, a client, and a function that kills the master that has a key."""
    master, replica, *watchers = free_ports(5)
    server = start_data_server(start, master)
    start_data_server(start, replica, f"replicaof 127.0.0.1 {master}")
    wait_for(lambda: is_replica(replica))
    lines = [f"monitor fog 127.0.0.1 {master} 2", f"auth-pass fog {PASSWORD}"]
    lines += ["down-after-milliseconds fog 1500", "failover-timeout fog 3000"]
    for port in watchers:
        start(
            port,
            f"requirepass {PASSWORD}",
            *(f"sentinel {each}" for each in lines),
            flags=["--sentinel"],
        )
    for port in watchers:
        wait_for(lambda port=port: client(port).sentinel_master("fog")["num-other-sentinels"] == 2)
    hosts = ",".join(f"127.0.0.1:{port}" for port in watchers)
    url = f"redis+sentinel://:{QUOTED}@{hosts}/fog?sentinel_password={QUOTED}"
    return url, lambda: client(replica), lambda key: server.kill()


def cluster(start):
    ports = free_ports(12)
    buses, ports = ports[6:], ports[:6]
    lines = "cluster-enabled yes", "cluster-node-timeout 2000"
    servers = [
        start_data_server(start, port, *lines, f"cluster-port {bus}")
        for port, bus in zip(ports, buses, strict=True)
    ]
    for number, port in enumerate(ports):
        client(port).execute_command("CLUSTER SET-CONFIG-EPOCH", number + 1)
        if number < 3:
            client(port).execute_command("CLUSTER ADDSLOTS", *range(16384)[number * 5462 :][:5462])
    for port in ports:
        for other, bus in zip(ports, buses, strict=True):
            client(port).execute_command("CLUSTER MEET", "127.0.0.1", other, bus)
    for master, replica in zip(ports[:3], ports[3:], strict=True):
        name = client(master).execute_command("CLUSTER MYID")
        follow = client(replica).execute_command
        wait_for(lambda f=follow, n=name: f("CLUSTER REPLICATE", n), ignoring=redis.ResponseError)
    for port in ports:
        wait_for(
            lambda port=port: (
                len(str(client(port).execute_command("CLUSTER NODES")).split("slave")) == 4
            )
        )
        wait_for(lambda port=port: "ok" in str(client(port).execute_command("CLUSTER INFO"))[:30])
    wait_for(lambda: all(map(is_replica, ports[3:])))

    def kill(key):
        servers[client(ports[5]).execute_command("CLUSTER KEYSLOT", key) // 5462].kill()

    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    reader = functools.partial(redis.RedisCluster, "127.0.0.1", ports[5], password=PASSWORD)
    return f"redis+cluster://:{QUOTED}@{hosts}", reader, kill


@pytest.mark.parametrize(
    ("group", "architecture"),
    [
        (sentinel, 2),
        (cluster, 1),
        pytest.param(sentinel, 1, marks=pytest.mark.slow),
        pytest.param(cluster, 2, marks=pytest.mark.slow),
    ],
)
def test_a_region_serves_and_learns_through_a_failover(start, tmp_path, group, architecture):
    url, reader, kill_master_of = group(start)
    model = {"policy": "auto", "weights": [0.5] * DIMENSION}

    def retrainings():
        return (rig.status()["learning"] or {}).get("retrainings", 0)

    with (
        Rig(tmp_path / "rig", 2, region_store=url, architecture=architecture) as rig,
        Load(rig) as load,
    ):
        wait_for(lambda: retrainings() > 2)
        ann = (
            "fog:auto:user:"
            + rig.control("POST", "/user/token?user=ann").json()["token"].split(".")[0]
        )
        if architecture == 2:
            rig.control("PUT", "/user/model?user=ann", json=model)
        kill_master_of(ann if architecture == 2 else "{jobs}")
        faults.cached(rig, random.Random(1))
        before = retrainings()
        wait_for(lambda: retrainings() > before + 20, 60)
        if architecture == 2:
            assert list(np.frombuffer(reader().hget(ann, "uploaded"))) == model["weights"]

        rig.kill(head := wait_for(rig.head))
        wait_for(lambda: rig.status()["head"] not in (None, head))
        rig.start(head)
        with load.resting():
            rig.wait_until_whole()
            rig.control("PATCH", "/catalogue", json={"/a": ["drama"]})
            for command in ("export", "import"):
                done = run("fogcache", command, tmp_path / "learned", "--data", rig.data)
                assert (done.returncode, "1 catalogue" in done.stdout) == (0, True), done.stderr
            rig.control("DELETE", "/user?user=ann")
            rig.control("POST", "/_internal/export", content="null")
        assert not reader().exists(ann)
    assert (load.wrong, load.failed) == ([], [])
    assert "Traceback" not in rig.logs()
    assert "py.warnings" not in rig.logs()


async def test_tls_is_verified_and_a_wrong_password_is_named_at_once(start, tmp_path):
    if not shutil.which("redis-server"):
        pytest.skip("the embedded server has no TLS; install redis-server")
    authority, [plain, secure] = trustme.CA(), free_ports(2)
    authority.cert_pem.write_to_path(tmp_path / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    files = f"tls-cert-file {tmp_path}/pem", f"tls-key-file {tmp_path}/pem"
    start_data_server(start, plain, f"tls-port {secure}", "tls-auth-clients no", *files)
    url = f"rediss://:{QUOTED}@127.0.0.1:{secure}?ssl_ca_certs={tmp_path}/ca"
    for kind in (region_connection, PieceStore):
        async with contextlib.aclosing(kind(url)) as store:
            await store.open()
    assert sorted(client(plain).keys()) == [b"fog:format:piece", b"fog:format:region"]

    for wrong, cause in (
        (url.replace(QUOTED, "hunter2"), "password"),
        (url.split("?")[0], "CERTIF"),
    ):
        async with contextlib.aclosing(region_connection(wrong)) as store:
            with pytest.raises(FogError, match=cause) as raised:
                await store.open()
        assert "hunter2" not in str(raised.value)
