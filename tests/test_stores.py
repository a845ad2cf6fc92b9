import asyncio
from contextlib import aclosing

import numpy as np
import pytest
import redis

from fogcache._errors import FormatError
from fogcache._wire import Member, Span
from fogcache.learner._app import Learner
from fogcache.policy._features import DIMENSION
from fogcache.policy._ftrl import Ftrl, Samples
from fogcache.store import _cluster, _jobs
from fogcache.store._cluster import Candidacy, ClusterStore
from fogcache.store._connection import region_connection
from fogcache.store._jobs import JobQueue
from fogcache.store._models import ModelStore
from fogcache.store._pieces import CHUNK, MissingPieceError, PieceStore, chunk_spans

SAMPLES = Samples(np.eye(3, DIMENSION), np.array([0.1, -0.2, 0.3]), np.array([1.0, 0, 0]))
A, B = (Member(name, "http://x", "http://y") for name in "ab")


@pytest.fixture
async def connection(redis_url):
    async with aclosing(region_connection(redis_url)) as opened:
        await opened.open()
        await ModelStore(opened, "preference", 100).enrol(["u"])
        yield opened


def trained(times):
    model = Ftrl()
    for _ in range(times):
        model.train(SAMPLES)
    return model.weights()


async def test_a_newer_format_is_refused_by_name_and_left_alone(redis_url):
    redis.from_url(redis_url).set("fog:format:region", 99)
    with pytest.raises(FormatError, match="format 99, and this release reads format 1"):
        await region_connection(redis_url).open()
    assert redis.from_url(redis_url).keys() == [b"fog:format:region"]


async def test_any_range_of_a_piece_reads_back(redis_url):
    body, base, end = np.random.default_rng(0).bytes(3 * CHUNK), CHUNK - 10, 2 * CHUNK + 10
    async with aclosing(PieceStore(redis_url)) as store:
        for start, stop in chunk_spans(base, end):
            await store.write("v", start, body[start:stop])
        for first, last in ((base, end), (CHUNK - 1, CHUNK + 1), (2 * CHUNK + 3, 2 * CHUNK + 5)):
            chunks = [await store.read(Span("v", base, *span)) for span in chunk_spans(first, last)]
            assert b"".join(chunks) == body[first:last]
        assert await store.keep_only({"gone": 1}) == ["gone"]
        with pytest.raises(MissingPieceError):
            await store.read(Span("v", base, base, CHUNK))


async def test_one_holder_has_the_lease_and_epochs_only_rise(connection, monkeypatch):
    store = ClusterStore(connection)
    assert (await store.beat(A, Candidacy("a1", 0)))[0] == _cluster.Lease("a", "a1", 1)
    lease, members = await store.beat(B, Candidacy("b1", 0))
    assert (lease.name, list(members)) == ("a", ["a", "b"])

    monkeypatch.setattr(_cluster, "LEASE_SECONDS", 0.05)
    await store.beat(A, Candidacy("a1", 1))
    await asyncio.sleep(0.1)
    lease, members = await store.beat(B, Candidacy("b1", 1))
    assert (lease.name, lease.epoch, list(members)) == ("b", 2, ["b"])

    await connection.redis.flushall()
    assert (await store.beat(A, Candidacy("a1", 2)))[0].epoch == 3


async def test_a_user_counts_at_the_fap_that_saw_them_last(connection):
    store = ClusterStore(connection)
    for member, roster in ((A, {"mover": 5.0, "stayer": 1.0}), (B, {"mover": 7.0})):
        await store.beat(member, Candidacy(member.name, 0))
        await store.share_roster(member.name, roster, 10)
    assert await store.rosters() == {"mover": (7.0, "b"), "stayer": (1.0, "a")}


async def test_the_learner_trains_publishes_and_releases_the_samples(connection):
    queue, learner = JobQueue(connection), Learner(connection, 100)
    await learner.reclaim()
    for times in (1, 2):
        await queue.submit("preference", {"u": SAMPLES})
        await learner.work()
        [(user, weights)] = await queue.results("preference")
        assert user == "u"
        np.testing.assert_array_equal(weights, trained(times))
    assert await queue.backlog() == 0
    profiles = await ModelStore(connection, "preference", 100).profiles(["u"])
    np.testing.assert_array_equal(profiles["u"].weights, trained(2))
    assert 0 < await connection.redis.ttl("fog:preference:user:u") <= 100


@pytest.mark.parametrize("committed", [False, True])
async def test_a_dead_learners_job_is_claimed_and_applied_once(connection, monkeypatch, committed):
    queue = JobQueue(connection)
    await queue.create_group()
    await queue.submit("preference", {"u": SAMPLES})
    [job] = await queue.take("dead")
    if committed:
        (model := Ftrl()).train(SAMPLES)
        assert await ModelStore(connection, "preference", 100).commit("u", model, "", job.id)
    monkeypatch.setattr(_jobs, "_ABANDONED_MS", 0)
    await Learner(connection, 100).reclaim()
    [(_, weights)] = await queue.results("preference")
    np.testing.assert_array_equal(weights, trained(1))


async def test_a_job_in_hand_leaves_nothing_of_an_erased_user(connection):
    queue = JobQueue(connection)
    await queue.create_group()
    await queue.submit("preference", {"u": SAMPLES})
    [job] = await queue.take("learner")
    await queue.withdraw("u")
    await ModelStore(connection, "jiang", 100).erase("u")
    await Learner(connection, 100)._run(job)
    assert await connection.redis.keys("*user*") == []
    assert await connection.redis.xlen("fog:{jobs}:results") == await queue.backlog() == 0


async def test_cancelled_reads_leave_later_ones_their_own_replies(redis_url):
    async with aclosing(PieceStore(redis_url)) as store:
        for number in range(10):
            await store.write(str(number), 0, b"%d" % number)
        for round_ in range(200):  # more than the pool has connections
            reads = [asyncio.create_task(store.read(Span(str(n), 0, 0, 1))) for n in range(10)]
            for _ in range(round_ % 4):
                await asyncio.sleep(0)
            for read in reads[::2]:
                read.cancel()
            assert await asyncio.gather(*reads[1::2]) == [b"1", b"3", b"5", b"7", b"9"]


async def test_a_damaged_job_does_not_hold_up_the_next(connection):
    queue = JobQueue(connection)
    await queue.create_group()
    await connection.redis.xadd("fog:{jobs}:queue", {"policy": "x", "user": "y", "samples": "z"})
    await queue.submit("preference", {"u": SAMPLES})
    await Learner(connection, 100).work()
    assert [user for user, _ in await queue.results("preference")] == ["u"]
    assert await queue.backlog() == 0
