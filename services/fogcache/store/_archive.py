"""What a region has learned, as records that another region can take in."""

import json
import math
import re
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator, Callable, Mapping

import numpy as np

from fogcache._catalogue import Catalogue
from fogcache._wire import Record
from fogcache.policy._features import DIMENSION
from fogcache.policy._history import History
from fogcache.policy._predictor import PREDICTORS
from fogcache.policy.planning._plans import PLANNERS
from fogcache.store._arrays import unpack
from fogcache.store._connection import Connection
from fogcache.store._models import ModelStore
from fogcache.store._plans import unpack_planner

_BATCH = 500
# The fields that travel. A user's last job and the counts' age mean nothing in another region.
_VECTORS = {"regional": ("weights", "squares"), "user": ("z", "q", "weights", "uploaded")}
_HASH = re.compile(r"[0-9a-f]{24}")


class Archive:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._redis = connection.redis

    async def export(self) -> AsyncIterator[Record]:
        """Counts are faded to the present, since each region has its own clock for them."""
        async for batch in self._batches("fog:catalogue"):
            yield _record("catalogue", "", "", batch)
        for kind, policy in [("hazard", "auto"), *(("planner", name) for name in PLANNERS)]:
            if state := await self._redis.hget(f"fog:{policy}:{kind}", "state"):
                yield _record(kind, policy, "", {b"state": state})
        for policy in PREDICTORS:
            regional = await self._redis.hgetall(f"fog:{policy}:regional")
            age = float(regional.pop(b"age", 0))
            if regional:
                yield _record("regional", policy, "", regional)
            async for batch in self._batches(f"fog:{policy}:contents"):
                for key, data in batch.items():
                    features, count, counted_at = json.loads(data)
                    faded = count * 0.5 ** max(age - counted_at, 0)
                    batch[key] = json.dumps([features, faded]).encode()
                yield _record("contents", policy, "", batch)
            async for key in self._redis.scan_iter(f"fog:{policy}:user:*", count=1000):
                fields = await self._redis.hgetall(key)
                fields.pop(b"job", None)
                if fields:
                    yield _record("user", policy, key.decode().rpartition(":")[2], fields)

    async def absorb(self, record: Record, retention: float, *, with_histories: bool) -> None:
        """It replaces what has the same name, and leaves the rest."""
        fields, prefix = fields_of(record), f"fog:{record.policy}"
        if record.kind == "user":
            fields |= {"job": b"0-1"} if "z" in fields else {}
            if not with_histories:
                fields.pop("history", None)
            await ModelStore(self._connection, record.policy, retention).put(record.name, fields)
            return
        if record.kind in ("regional", "contents"):
            age = float(await self._redis.hget(f"{prefix}:regional", "age") or 0)
            if record.kind == "regional":
                fields["age"] = repr(age).encode()
            else:
                fields = {k: json.dumps([*json.loads(v), age]).encode() for k, v in fields.items()}
        fields |= {"stamp": b"imported"} if record.kind == "hazard" else {}
        key = "fog:catalogue" if record.kind == "catalogue" else f"{prefix}:{record.kind}"
        await self._redis.hset(key, mapping=fields)

    async def _batches(self, key: str) -> AsyncIterator[dict[bytes, bytes]]:
        batch = {}
        async for name, value in self._redis.hscan_iter(key, count=_BATCH):
            batch[name] = value
            if len(batch) == _BATCH:
                yield batch
                batch = {}
        if batch:
            yield batch


def fields_of(record: Record) -> dict[str, bytes]:
    return {name: b64decode(value, validate=True) for name, value in record.fields.items()}


def check(record: Record) -> None:
    """Raises `ValueError` unless the services could read back what it holds."""
    kind, policy, fields = record.kind, record.policy, fields_of(record)
    policies = {"catalogue": [""], "hazard": ["auto"], "planner": PLANNERS}.get(kind, PREDICTORS)
    if kind not in _CHECKS or policy not in policies or not fields:
        raise ValueError(f"there is no {kind!r} for the policy {policy!r}")
    try:
        sound = _CHECKS[kind](fields) and (kind != "user" or _HASH.fullmatch(record.name))
    except (KeyError, TypeError):
        sound = False
    if not sound:
        raise ValueError(f"its {kind} is damaged")


def _record(kind: str, policy: str, name: str, fields: Mapping[bytes, bytes]) -> Record:
    encoded = {key.decode(): b64encode(value).decode() for key, value in fields.items()}
    return Record(kind, policy, name, encoded)


def _is_vector(data: bytes, length: int = DIMENSION) -> bool:
    return len(data) == 8 * length and bool(np.isfinite(unpack(data)).all())


def _are_features(features: list[object]) -> bool:
    Catalogue.model_validate({f"/{n}": each for n, each in enumerate(features)})
    return all(isinstance(each, dict) for each in features)


def _are_contents(fields: dict[str, bytes]) -> bool:
    pairs = list(map(json.loads, fields.values()))
    return _are_features([each for each, _ in pairs]) and all(0 <= n < math.inf for _, n in pairs)


def _is_user(fields: dict[str, bytes]) -> bool:
    history = json.loads(fields.pop("history", b"[]"))
    return (
        isinstance(history, list)
        and all(isinstance(key, str) for key in history)
        and all(name in _VECTORS["user"] and _is_vector(data) for name, data in fields.items())
        and ("z" in fields) == ("q" in fields)
    )


_CHECKS: dict[str, Callable[[dict[str, bytes]], bool]] = {
    "catalogue": lambda fields: _are_features(list(map(json.loads, fields.values()))),
    "contents": _are_contents,
    "regional": lambda fields: all(_is_vector(fields[name]) for name in _VECTORS["regional"]),
    "hazard": lambda fields: _is_vector(fields["state"], len(History().model.state())),
    "planner": lambda fields: bool(unpack_planner(fields["state"])),
    "user": _is_user,
}
