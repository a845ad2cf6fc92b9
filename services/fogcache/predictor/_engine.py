"""Ties the pure predictor to the region store: the paper's Data Updater."""

import asyncio
import contextlib
import heapq
import json
import time
from collections.abc import Iterable

from fogcache._costs import count_signalling, learning_cpu
from fogcache._errors import UnavailableError
from fogcache._settings import PredictorSettings
from fogcache._wire import Farewell, Record, Visit
from fogcache.policy._audience import Profile, User
from fogcache.policy._device import Briefing
from fogcache.policy._features import Features, Vector
from fogcache.policy._ftrl import Samples
from fogcache.policy._predictor import Predictor
from fogcache.policy._questions import Answer, Question, url_of
from fogcache.predictor import _metrics
from fogcache.predictor._briefing import brief
from fogcache.store._archive import Archive, fields_of
from fogcache.store._cluster import ClusterStore
from fogcache.store._connection import Connection
from fogcache.store._jobs import JobQueue
from fogcache.store._models import CatalogueStore, ModelStore

_JOB_PATIENCE = 60.0
_MAX_UNSAVED = 100_000
_SETTLE_PATIENCE = 20.0


class Engine:
    def __init__(
        self, predictor: Predictor, settings: PredictorSettings, connection: Connection
    ) -> None:
        self.predictor = predictor
        self.retrainings = 0
        self._settings = settings
        self._policy = settings.policy
        self._connection = connection
        self._catalogue = CatalogueStore(connection)
        self._cluster = ClusterStore(connection)
        self._models = ModelStore(
            connection, settings.policy, settings.user_retention, on_devices=predictor.on_devices
        )
        self._jobs = JobQueue(connection)
        # Held from reading a profile to using it, so that a user cannot leave, or be given new
        # weights, in between.
        self._lock = asyncio.Lock()
        self._queued_at: dict[str, float] = {}
        self._idle = asyncio.Event()
        self._unsaved_contents: set[str] = set()
        self._unsaved_users: set[str] = set()
        self._erased = False
        # Whether time is the real one or a lockstep replay's. None until there is a sign of either.
        self._real_time: bool | None = None
        _metrics.PRESENT_USERS.set_function(lambda: len(predictor.audience))
        _metrics.KNOWN_CONTENTS.set_function(lambda: len(predictor.library))

    async def restore(self) -> None:
        """Users' models are read later, as each user is next seen."""
        library = self.predictor.library
        self.predictor.regional, library.age = await self._models.regional()
        stored = [record async for record in self._models.contents()]
        for key, features, count, counted_at in sorted(stored, key=lambda record: record[3]):
            content = library.describe(key, features)
            content.count, content.counted_at = count, counted_at
            library.age = max(library.age, counted_at)
        self._unsaved_contents.update(library.trim())

    async def answer(self, question: Question, settle: bool) -> Answer:
        keys = {request.key for request in question.requests}
        users = {request.user for request in question.requests}
        if len(self._unsaved_contents) > 2 * self._settings.max_contents + _MAX_UNSAVED:
            raise UnavailableError("the region store takes no writes, so nothing more is learned")
        async with self._lock:
            self._real_time = not settle
            profiles = await self._profiles(users)
            catalogue = await self._catalogue.look_up(
                [
                    url_of(each.key)
                    for each in question.requests
                    if not self.predictor.described(each)
                ]
            )
            with _metrics.DURATION.time(), learning_cpu("predictor"):
                outcome = self.predictor.answer(question, profiles, catalogue)
            _metrics.LOSS.inc(outcome.loss)
            _metrics.SAMPLES.inc(outcome.samples)
            self._unsaved_contents.update(keys, question.folded, outcome.forgotten)
            self._unsaved_users.update(users)
            try:
                await self._save_histories(outcome.departed)
                await self._submit(outcome.jobs)
            except BaseException:  # their users need not wait for jobs that were never queued
                self.predictor.training.difference_update(outcome.jobs)
                raise
        if settle and self._queued_at:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), _SETTLE_PATIENCE)
        return outcome.answer

    async def visit(self, visit: Visit) -> Briefing:
        async with self._lock:
            self._real_time = self._real_time is not False
            now = time.time() if self._real_time else self.predictor.now
            user = self.predictor.sight(visit.user, now, await self._profiles([visit.user]))
            return brief(self.predictor, user, visit.recent, self._settings)

    async def farewell(self, farewell: Farewell) -> None:
        async with self._lock:
            name = farewell.user
            if user := self.predictor.audience.get(name):
                self.predictor.audience.leave(user)
            if not farewell.erase:
                await self._save_histories([user] if user else [])
                return
            self._unsaved_users.discard(name)
            self.predictor.training.discard(name)
            self._queued_at.pop(name, None)
            await self._jobs.withdraw(name)
            await self._models.erase(name)
            self._erased = True

    async def upload(self, name: str, weights: Vector) -> None:
        async with self._lock:
            await self._models.save_upload(name, weights)
            self.predictor.trained(name, weights)
            self.retrainings += 1
            _metrics.UPLOADS.inc()

    async def describe(self, catalogue: dict[str, Features]) -> None:
        async with self._lock:
            await self._catalogue.update(catalogue)
            self.predictor.library.doubt_features()  # a URL's variants have keys of their own
            for key, features in catalogue.items():
                if self.predictor.library.get(key):
                    self.predictor.library.describe(key, features)
                    self._unsaved_contents.add(key)

    async def absorb(self, record: Record) -> None:
        """Take an imported record into the store, and into memory if it is for this policy."""
        predictor, library = self.predictor, self.predictor.library
        async with self._lock:
            await Archive(self._connection).absorb(
                record, self._settings.user_retention, with_histories=not predictor.on_devices
            )
            if record.kind == "catalogue":
                library.doubt_features()
            if record.policy != self._policy:
                return
            if record.kind == "regional":
                predictor.regional, _ = await self._models.regional()
            elif record.kind == "contents":
                for key, data in fields_of(record).items():
                    features, count = json.loads(data)
                    content = library.describe(key, features)
                    content.count, content.counted_at = count, library.age
                self._unsaved_contents.update(record.fields, library.trim())
            elif record.kind == "user" and (user := predictor.audience.get(record.name)):
                predictor.audience.leave(user)  # to be read again at the next request
                self._unsaved_users.discard(user.name)

    async def collect_weights(self) -> None:
        results = await self._jobs.results(self._policy)
        async with self._lock:
            for name, weights in results:
                count_signalling("learner", weights.nbytes)
                if self._queued_at.pop(name, None):
                    self.predictor.trained(name, weights)
            self.retrainings += len(results)
            # A job that was lost with the store must not block its user's next one for ever.
            overdue = time.monotonic() - _JOB_PATIENCE
            for name in [name for name, since in self._queued_at.items() if since < overdue]:
                self.predictor.training.discard(name)
                del self._queued_at[name]
            if not self._queued_at:
                self._idle.set()

    async def monitor(self) -> None:
        """Take in the users whom the F-APs have seen, even if they asked for nothing cacheable."""
        async with self._lock:
            predictor, audience = self.predictor, self.predictor.audience
            sightings = await self._cluster.rosters()
            if sightings and self._real_time is None:
                self._real_time = True
            if self._real_time:  # a lockstep replay's events say all there is to say
                predictor.now = max(predictor.now, time.time())
                news = {
                    name: seen
                    for name, (seen, _) in sightings.items()
                    if predictor.now - seen < predictor.presence
                    and not ((user := audience.get(name)) and user.last_time >= seen)
                }
                if len(news) > (most := self._settings.max_users):
                    news = dict(heapq.nlargest(most, news.items(), key=lambda each: each[1]))
                profiles = await self._profiles(news)
                for name, seen in news.items():
                    predictor.sight(name, seen, profiles)
                await self._save_histories(predictor.dismiss())
        _metrics.BACKLOG.set(await self._jobs.backlog())

    async def checkpoint(self) -> None:
        """Save what has changed, in steps small enough to let predictions through."""
        library, audience = self.predictor.library, self.predictor.audience
        await self._connection.stamp()
        if self._connection.found_empty:  # it came back empty, so all in memory is unsaved
            self._connection.found_empty = False
            self._unsaved_contents.update(library)
            self._unsaved_users.update(user.name for user in audience)
        async with self._lock:
            await self._models.save_regional(self.predictor.regional, library.age)
        for keys in _steps(self._unsaved_contents, 500):
            async with self._lock:
                await self._models.save_contents({key: library.get(key) for key in keys})
                self._unsaved_contents.difference_update(keys)
        for names in _steps(self._unsaved_users, 50):
            async with self._lock:
                await self._save_histories([user for name in names if (user := audience.get(name))])
        _metrics.DROPPED_USERS.inc(await self._models.trim(self._settings.max_stored_users))
        if self._erased:
            async with self._lock:
                self._erased = not await self._connection.rewrite_log()

    async def _submit(self, jobs: dict[str, Samples]) -> None:
        if jobs:
            await self._models.enrol(jobs)
            count_signalling("learner", await self._jobs.submit(self._policy, jobs))
            self._queued_at.update(dict.fromkeys(jobs, time.monotonic()))
            self._idle.clear()
            _metrics.JOBS.inc(len(jobs))

    async def _profiles(self, names: Iterable[str]) -> dict[str, Profile]:
        absent = [name for name in names if not self.predictor.audience.get(name)]
        return await self._models.profiles(absent) if absent else {}

    async def _save_histories(self, users: list[User]) -> None:
        if unsaved := [user for user in users if user.name in self._unsaved_users]:
            self._unsaved_users.difference_update(user.name for user in unsaved)
            await self._models.save_histories(unsaved)


def _steps(items: set[str], size: int) -> list[list[str]]:
    frozen = list(items)
    return [frozen[start : start + size] for start in range(0, len(frozen), size)]
