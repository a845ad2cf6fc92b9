"""The paper's Learning, Feature and Request Databases."""

import json
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence

from fogcache.policy._audience import Profile, User
from fogcache.policy._features import Features
from fogcache.policy._ftrl import Ftrl
from fogcache.policy._library import Content
from fogcache.policy._regional import RegionalModel
from fogcache.store._arrays import pack, unpack
from fogcache.store._connection import Connection

_CATALOGUE = "fog:catalogue"

# A job that is delivered twice, or that raced another, finds that the model has moved on.
_COMMIT = """
if (redis.call('HGET', KEYS[1], 'job') or '') ~= ARGV[1] then return 0 end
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


class ModelStore:
    """What one policy has learned. Weights mean something else to each, so none are shared."""

    def __init__(self, connection: Connection, policy: str, retention: float) -> None:
        self._redis = connection.redis
        self._commit = self._redis.register_script(_COMMIT)
        self._retention = int(retention)
        self._user = f"fog:{policy}:user:"
        self._contents = f"fog:{policy}:contents"
        self._regional = f"fog:{policy}:regional"

    async def profiles(self, names: Collection[str]) -> dict[str, Profile]:
        pipeline = self._redis.pipeline(transaction=False)
        for name in names:
            pipeline.hmget(self._user + name, "weights", "history")
        return {
            name: Profile(unpack(weights) if weights else None, json.loads(history or "[]"))
            for name, (weights, history) in zip(names, await pipeline.execute(), strict=True)
        }

    async def save_histories(self, users: Iterable[User]) -> None:
        pipeline = self._redis.pipeline(transaction=False)
        for user in users:
            if user.history:
                pipeline.hset(self._user + user.name, "history", json.dumps(list(user.history)))
                pipeline.expire(self._user + user.name, self._retention)
        await pipeline.execute()

    async def learner_state(self, name: str) -> tuple[Ftrl, str]:
        """A user's model, and the last job that it was trained on."""
        z, q, job = await self._redis.hmget(self._user + name, "z", "q", "job")
        return (Ftrl(unpack(z), unpack(q)), job.decode()) if job else (Ftrl(), "")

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
