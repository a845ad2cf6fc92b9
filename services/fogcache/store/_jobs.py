"""Two Redis streams: training jobs for the learners, and their results for the predictor."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from redis import ResponseError

from fogcache.policy._features import DIMENSION, Vector
from fogcache.policy._ftrl import Samples
from fogcache.store._arrays import pack, unpack
from fogcache.store._connection import Connection

_JOBS = "fog:{jobs}:queue"
_RESULTS = "fog:{jobs}:results"
_GROUP = "learners"
_MAX_LENGTH = 20_000
_BLOCK_MS = 1000
_ABANDONED_MS = 5000
_IDLE_CONSUMER_MS = 3_600_000

# A job that is no longer in the stream was withdrawn, and must leave no result behind.
_FINISH = """
redis.call('XACK', KEYS[1], ARGV[1], ARGV[2])
if redis.call('XDEL', KEYS[1], ARGV[2]) == 1 and #ARGV > 3 then
    redis.call('XADD', KEYS[2], 'MAXLEN', '~', ARGV[3], '*', unpack(ARGV, 4))
end
"""


@dataclass(frozen=True, slots=True)
class Job:
    id: str
    fields: dict[bytes, bytes]

    @property
    def policy(self) -> str:
        return self.fields[b"policy"].decode()

    @property
    def user(self) -> str:
        return self.fields[b"user"].decode()

    def samples(self) -> Samples:
        try:
            rows = unpack(zlib.decompress(self.fields[b"samples"])).reshape(-1, DIMENSION + 2)
        except zlib.error as error:
            raise ValueError(f"its samples are damaged: {error}") from error
        return Samples(rows[:, :DIMENSION].copy(), rows[:, DIMENSION], rows[:, DIMENSION + 1])

    def follows(self, other_id: str) -> bool:
        return not other_id or _order(self.id) > _order(other_id)


class JobQueue:
    def __init__(self, connection: Connection) -> None:
        self._redis = connection.redis
        self._finish = self._redis.register_script(_FINISH)

    async def submit(self, policy: str, jobs: Mapping[str, Samples]) -> int:
        """Return the bytes of samples queued."""
        size = 0
        pipeline = self._redis.pipeline(transaction=False)
        for user, samples in jobs.items():
            rows = np.column_stack([samples.features, samples.offsets, samples.labels])
            packed = zlib.compress(pack(rows), 1)
            size += len(packed)
            pipeline.xadd(
                _JOBS, {"policy": policy, "user": user, "samples": packed}, maxlen=_MAX_LENGTH
            )
        await pipeline.execute()
        return size

    async def withdraw(self, user: str) -> None:
        """Delete a user's jobs and results."""
        for stream in (_JOBS, _RESULTS):
            start = b"-"
            while entries := await self._redis.xrange(stream, start, count=500):
                start = b"(" + entries[-1][0]
                if ids := [id_ for id_, fields in entries if fields.get(b"user") == user.encode()]:
                    await self._redis.xdel(stream, *ids)

    async def backlog(self) -> int:
        return int(await self._redis.xlen(_JOBS))

    async def take(self, consumer: str) -> list[Job]:
        """Wait up to a second for new jobs."""
        try:
            streams = await self._redis.xreadgroup(
                _GROUP, consumer, {_JOBS: ">"}, count=16, block=_BLOCK_MS
            )
        except ResponseError as error:
            if "NOGROUP" not in str(error):
                raise
            await self.create_group()
            return []
        return [Job(id_.decode(), fields) for _, jobs in streams for id_, fields in jobs]

    async def create_group(self) -> None:
        try:
            await self._redis.xgroup_create(_JOBS, _GROUP, id="0", mkstream=True)
        except ResponseError as error:
            if "BUSYGROUP" not in str(error):
                raise

    async def reclaim(self, consumer: str) -> list[Job]:
        """Take over the jobs of learners that have stopped, and forget those learners."""
        await self.create_group()
        _, jobs, *_ = await self._redis.xautoclaim(_JOBS, _GROUP, consumer, _ABANDONED_MS)
        for other in await self._redis.xinfo_consumers(_JOBS, _GROUP):
            if not other["pending"] and other["idle"] > _IDLE_CONSUMER_MS:
                await self._redis.xgroup_delconsumer(_JOBS, _GROUP, other["name"])
        return [Job(id_.decode(), fields) for id_, fields in jobs if fields]

    async def finish(self, job: Job, weights: Vector | None) -> None:
        """Publish the weights, if there are any, and release the samples (the paper's E and F)."""
        arguments: list[str | int | bytes] = [_GROUP, job.id, _MAX_LENGTH]
        if weights is not None:
            arguments += ["policy", job.policy, "user", job.user, "weights", pack(weights)]
        await self._finish([_JOBS, _RESULTS], arguments)

    async def results(self, policy: str) -> list[tuple[str, Vector]]:
        """Wait up to a second for users' new weights. Reading takes them off the stream."""
        streams = await self._redis.xread({_RESULTS: "0"}, count=256, block=_BLOCK_MS)
        results = streams[0][1] if streams else []
        if results:
            await self._redis.xdel(_RESULTS, *(id_ for id_, _ in results))
        return [
            (fields[b"user"].decode(), unpack(fields[b"weights"]))
            for _, fields in results
            if fields[b"policy"] == policy.encode()
        ]


def _order(stream_id: str) -> list[int]:
    return [int(part) for part in stream_id.split("-")]
