"""The learner: it takes jobs from a consumer group and runs Algorithm 3 on each."""

import contextlib
import logging
import secrets
from collections.abc import AsyncIterator

from prometheus_client import Counter, Histogram

from fogcache._control_port import Control
from fogcache._costs import learning_cpu
from fogcache._errors import InputError
from fogcache._ports import listen
from fogcache._service import Chore, serving
from fogcache._settings import LearnerSettings
from fogcache.policy._features import Vector
from fogcache.store._connection import STORE_ERRORS, Connection, region_connection
from fogcache.store._jobs import Job, JobQueue
from fogcache.store._models import ModelStore

log = logging.getLogger(__name__)

_JOBS = Counter("fogcache_learner_jobs_total", "Training jobs by result.", ["result"])
_TRAINED, _REPEATED, _INVALID = (_JOBS.labels(each) for each in ("trained", "repeated", "invalid"))
_SAMPLES = Counter("fogcache_learner_samples_total", "Samples trained on.")
_DURATION = Histogram(
    "fogcache_learner_training_duration_seconds",
    "Time in FTRL-Proximal for one job.",
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25),
)


class Learner:
    """It keeps no state, so any number can share the work."""

    def __init__(self, connection: Connection, retention: float) -> None:
        self._connection = connection
        self._retention = retention
        self._queue = JobQueue(connection)
        self._name = f"learner-{secrets.token_hex(4)}"

    async def work(self) -> None:
        for job in await self._queue.take(self._name):
            await self._run(job)

    async def reclaim(self) -> None:
        for job in await self._queue.reclaim(self._name):
            await self._run(job)

    async def _run(self, job: Job) -> None:
        try:
            weights = await self._train(job)
        except (KeyError, ValueError) as error:
            log.error("dropped job %s, which cannot be read: %r", job.id, error)
            _INVALID.inc()
            weights = None
        await self._queue.finish(job, weights)

    async def _train(self, job: Job) -> Vector | None:
        models = ModelStore(self._connection, job.policy, self._retention)
        samples = job.samples()
        # It repeats only when another learner has committed for this user.
        while state := await models.learner_state(job.user):
            model, previous = state
            if not job.follows(previous):
                _REPEATED.inc()
                return model.weights()
            with _DURATION.time(), learning_cpu("learner"):
                model.train(samples)
            if await models.commit(job.user, model, previous, job.id):
                _TRAINED.inc()
                _SAMPLES.inc(len(samples.labels))
                return model.weights()
        return None  # the user was erased


@contextlib.asynccontextmanager
async def service(settings: LearnerSettings) -> AsyncIterator[None]:
    if settings.architecture == 2:
        raise InputError("FOGCACHE_ARCHITECTURE is 2, in which devices learn and no learner runs")
    listener = listen(settings.control_host, settings.control_port)
    connection = region_connection(settings.region_store)

    async def unready() -> str | None:
        return None if await connection.answers() else "the region store does not answer"

    control = Control("fogcache learner", settings.tokens(), unready)
    await connection.open()
    learner = Learner(connection, settings.user_retention)
    async with (
        contextlib.aclosing(connection),
        Chore("reclaiming jobs", learner.reclaim, 2.0, STORE_ERRORS),
        Chore("training", learner.work, 0.0, STORE_ERRORS),
        serving(control.build(), listener),
    ):
        log.info("the learner is waiting for jobs")
        yield
