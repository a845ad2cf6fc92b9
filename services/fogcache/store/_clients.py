"""A Redis client for a URL: one server, a Sentinel group or a cluster, with or without TLS."""

from typing import Any
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

import redis
from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

TIMEOUT = 3.0

_SENTINEL_TIMEOUT = 1.0


def make_client(url: str) -> Any:
    """The clients' own annotations mix their blocking and asynchronous forms."""
    parts = urlsplit(url)
    scheme, _, kind = parts.scheme.partition("+")
    options: dict[str, Any] = {
        "socket_timeout": TIMEOUT,
        "socket_connect_timeout": TIMEOUT,
        # A pooled connection may predate a restart.
        "retry": Retry(NoBackoff(), 1, (redis.ConnectionError,)),
        "protocol": 2,
    }
    if not kind:
        pool = BlockingConnectionPool.from_url(url, max_connections=64, timeout=TIMEOUT, **options)
        return Redis.from_pool(pool)

    query = dict(parse_qsl(parts.query))
    tls = {name: value for name, value in query.items() if name.startswith("ssl_")}
    options |= (tls | {"ssl": True}) if scheme == "rediss" else {}
    login: dict[str, Any] = {
        name: unquote(value)
        for name, value in (("username", parts.username), ("password", parts.password))
        if value
    }
    if kind == "cluster":
        # Asking only the nodes that were named survives their all moving to new addresses.
        nodes = [ClusterNode(*each) for each in _addresses(parts, 6379)]
        return RedisCluster(startup_nodes=nodes, dynamic_startup_nodes=False, **login, **options)
    name, _, database = parts.path.strip("/").partition("/")
    asking = options | dict.fromkeys(
        ("socket_timeout", "socket_connect_timeout"), _SENTINEL_TIMEOUT
    )
    asking["password"] = query.get("sentinel_password")
    sentinel: Any = Sentinel
    group = sentinel(_addresses(parts, 26379), sentinel_kwargs=asking)
    return group.master_for(name, db=int(database or 0), **login, **options)


def _addresses(parts: SplitResult, port: int) -> list[tuple[str, int]]:
    each = [urlsplit(f"//{host}") for host in parts.netloc.rpartition("@")[2].split(",")]
    return [(address.hostname or "", address.port or port) for address in each]
