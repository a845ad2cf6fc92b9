"""The paper's Learning, Feature and Request Databases."""

import json
import secrets
import time
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from typing import Any

from fogcache.policy._audience import Profile, User
from fogcache.policy._features import Features, Vector
from fogcache.policy._ftrl import Ftrl
from fogcache.policy._library import Content
from fogcache.policy._regional import RegionalModel
from fogcache.policy._registry import POLICIES
from fogcache.store._arrays import pack, unpack
from fogcache.store._connection import Connection

_CATALOGUE = "fog:catalogue"
# In the index of users, those with a model sort after all who have only a history.
_HAS_MODEL = 1e10
_HAZARD = "fog:auto:hazard"

# A job that is delivered twice, or that raced another, finds that the model has moved on. One
# whose user was erased meanwhile finds no `job` field at all.
_COMMIT = """
if redis.call('HGET', KEYS[1], 'job') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'job', ARGV[2], 'z', ARGV[3], 'q', ARGV[4], 'weights', ARGV[5])
redis.call('EXPIRE', KEYS[1], ARGV[6])
return 1
"""


class CatalogueStore:
    """Features that the operator gave. They stay until the operator removes them."""

    def __init__(self, connection: Connection) -> None:
        self._redis = connection.redis

    async def update(self, catalogue: Mapping[str, Features]) -> None:
        """Empty features remove a key."""
        items = list(catalogue.items())
        for start in range(0, len(items), 1000):
            batch = items[start : start + 1000]
            if given := {key: json.dumps(features) for key, features in batch if features}:
                await self._redis.hset(_CATALOGUE, mapping=given)
            if removed := [key for key, features in batch if not features]:
                await self._redis.hdel(_CATALOGUE, *removed)

    async def look_up(self, keys: Sequence[str]) -> dict[str, Features]:
        found = await self._redis.hmget(_CATALOGUE, keys) if keys else []
        return {key: json.loads(data) for key, data in zip(keys, found, strict=True) if data}


class HazardStore:
    """The network of `auto`, which the head saves. Each writer has a `stamp` of its own."""

    def __init__(self, connection: Connection) -> None:
        self.stamp = secrets.token_hex(8).encode()
        self._redis = connection.redis

    async def load(self) -> tuple[Vector | None, bool]:
        """The stored state, and whether this writer saved it."""
        stamp, state = await self._redis.hmget(_HAZARD, "stamp", "state")
        return state and unpack(state), stamp == self.stamp

    async def save(self, state: Vector) -> None:
        await self._redis.hset(_HAZARD, mapping={"stamp": self.stamp, "state": pack(state)})


class ModelStore:
    """What one policy has learned. Weights mean something else to each, so none are shared.

    For users who learn `on_devices`, it keeps the uploaded weights and never a history.
    """

    def __init__(
        self, connection: Connection, policy: str, retention: float, *, on_devices: bool = False
    ) -> None:
        self._on_devices = on_devices
        self._connection = connection
        self._redis = connection.redis
        self._commit = self._redis.register_script(_COMMIT)
        self._retention = int(retention)
        self._user = f"fog:{policy}:user:"
        self._index = f"fog:{policy}:users"
        self._contents = f"fog:{policy}:contents"
        self._regional = f"fog:{policy}:regional"

    async def profiles(self, names: Collection[str]) -> dict[str, Profile]:
        pipeline = self._redis.pipeline(transaction=False)
        for name in names:
            pipeline.hmget(self._user + name, "uploaded", "weights", "history")
        profiles = {}
        for name, (uploaded, weights, history) in zip(names, await pipeline.execute(), strict=True):
            if self._on_devices:
                weights, history = uploaded, None
            profiles[name] = Profile(weights and unpack(weights), json.loads(history or "[]"))
        return profiles

    async def save_upload(self, name: str, weights: Vector) -> None:
        """The device is told that it is safe, so it must outlast a failover."""
        await self.put(name, {"uploaded": pack(weights)})
        await self._connection.replicate(self._user + name, self._retention)

    async def put(self, name: str, fields: Mapping[str, bytes]) -> None:
        if fields:
            pipeline = self._redis.pipeline(transaction=False)
            pipeline.hset(self._user + name, mapping=fields)
            self._touch(pipeline, name, has_model=fields.keys() != {"history"})
            await pipeline.execute()

    async def enrol(self, names: Iterable[str]) -> None:
        """Allow learners to write these users' models."""
        pipeline = self._redis.pipeline(transaction=False)
        for name in names:
            pipeline.hsetnx(self._user + name, "job", "")
            self._touch(pipeline, name, has_model=True)
        await pipeline.execute()

    async def erase(self, name: str) -> None:
        """Under every policy, since the region may have run another."""
        for policy in POLICIES:
            await self._redis.delete(f"fog:{policy}:user:{name}")
            await self._redis.zrem(f"fog:{policy}:users", name)

    async def trim(self, most: int) -> int:
        """Keep `most` users. Those with no model go first, oldest first. Return how many went."""
        expired, dropped = time.time() - self._retention, 0
        for base in (0, _HAS_MODEL):
            await self._redis.zremrangebyscore(self._index, base, base + expired)
        while (excess := await self._redis.zcard(self._index) - most) > 0:
            names = await self._redis.zrange(self._index, 0, min(excess, 1000) - 1)
            await self._redis.unlink(*(self._user + name.decode() for name in names))
            dropped += await self._redis.zrem(self._index, *names)
        return dropped

    async def save_histories(self, users: Iterable[User]) -> None:
        pipeline = self._redis.pipeline(transaction=False)
        for user in users:
            if user.history and not self._on_devices:
                pipeline.hset(self._user + user.name, "history", json.dumps(list(user.history)))
                self._touch(pipeline, user.name, has_model=user.has_model)
        await pipeline.execute()

    def _touch(self, pipeline: Any, name: str, *, has_model: bool) -> None:
        pipeline.expire(self._user + name, self._retention)
        pipeline.zadd(self._index, {name: time.time() + _HAS_MODEL * has_model}, gt=True)

    async def learner_state(self, name: str) -> tuple[Ftrl, str] | None:
        """An enrolled user's model, and the last job that it was trained on."""
        z, q, job = await self._redis.hmget(self._user + name, "z", "q", "job")
        if job is None:
            return None
        return (Ftrl(unpack(z), unpack(q)) if job else Ftrl()), job.decode()

    async def commit(self, name: str, model: Ftrl, previous_job: str, job: str) -> bool:
        arrays = [pack(array) for array in (model.z, model.q, model.weights())]
        return bool(
            await self._commit([self._user + name], [previous_job, job, *arrays, self._retention])
        )

    async def regional(self) -> tuple[RegionalModel, float]:
        """The regional model, and the library's age."""
        weights, squares, age = await self._redis.hmget(self._regional, "weights", "squares", "age")
        if weights is None:
            return RegionalModel(), 0.0
        return RegionalModel(unpack(weights), unpack(squares)), float(age)

    async def save_regional(self, model: RegionalModel, age: float) -> None:
        fields = {"weights": pack(model.weights), "squares": pack(model.squares), "age": repr(age)}
        await self._redis.hset(self._regional, mapping=fields)

    async def contents(self) -> AsyncIterator[tuple[str, Features, float, float]]:
        """Each known content's key, features, count, and the age at which that was counted."""
        async for key, data in self._redis.hscan_iter(self._contents, count=1000):
            features, count, counted_at = json.loads(data)
            yield key.decode(), features, count, counted_at

    async def save_contents(self, contents: Mapping[str, Content | None]) -> None:
        """None removes a content."""
        pipeline = self._redis.pipeline(transaction=False)
        for key, content in contents.items():
            if content is None:
                pipeline.hdel(self._contents, key)
            else:
                record = [content.features, content.count, content.counted_at]
                pipeline.hset(self._contents, key, json.dumps(record))
        await pipeline.execute()
