"""The head and one replica, over a real Redis, at sizes that tests over HTTP cannot afford."""

import asyncio
from contextlib import aclosing
from itertools import pairwise

import pytest

from fogcache._settings import FapSettings
from fogcache._tokens import Tokens
from fogcache._wire import Entry, Event, Member, Report, Snapshot
from fogcache.fap._head import Head
from fogcache.fap._hot import HotTier
from fogcache.fap._peers import Peers
from fogcache.fap._replica import Replica
from fogcache.policy._layout import Piece
from fogcache.rules._bans import Ban
from fogcache.rules._storing import Freshness
from fogcache.store._pieces import PieceStore

NOWHERE = "http://127.0.0.1:1"


def entry(number, tags, variant=""):
    pieces = [Piece("a", 0, 0)]
    return Entry(
        f"/{number}",
        f"v{number}{variant}",
        200,
        0,
        [],
        Freshness(0, 1),
        1,
        [],
        variant,
        tags,
        pieces,
    )


@pytest.fixture
async def start(redis_url):
    async with (
        aclosing(PieceStore(redis_url)) as store,
        aclosing(Peers(Member("a", NOWHERE, NOWHERE), Tokens(""))) as peers,
    ):
        replica, heads = Replica(store, peers, NOWHERE, HotTier(2**20), staged=None), []
        peers.local = {"snapshot": replica.install, "decisions": replica.apply}

        async def start(capacity, entries, epoch=1):
            settings = FapSettings(
                origin=NOWHERE, predictor=NOWHERE, store=redis_url, region_store=redis_url,
                token="t" * 16, user_key="k" * 16, policy="lru", capacity=str(capacity),
            )  # fmt: skip
            heads.append(head := Head(epoch, settings, peers, replica.bans))
            await head.inherit(entries)
            await head.lead(["a"])
            while not head.owners():
                await asyncio.sleep(0.01)
            return head, replica, store.redis

        yield start
        await heads[-1].aclose()


async def test_tag_variant_and_directory_entries_go_with_their_objects(start):
    head, replica, redis = await start(10, [])
    for batch in range(20):
        offers = [
            entry(batch * 10 + n, [f"own{batch}{n}", "all"], v) for n in range(10) for v in "xy"
        ]
        await head.report(Report("a", [Event(offer=offer) for offer in offers]), None)
    assert (len(replica), len(replica.urls()), await redis.hlen("fog:directory")) == (10, 5, 10)
    assert (len(head.ledger._by_url), len(head.ledger._by_tag)) == (5, 6)


async def test_a_tag_on_100_000_objects_is_purged_at_once_and_evicted_in_steps(start):
    entries = [entry(number, ["big"]) for number in range(100_000)] + [entry("other", [])]
    head, replica, redis = await start(200_000, entries)
    replica.bans.add(ban := Ban(tags=["big"], before=2))
    assert replica.find("/99999", {}) is None

    sweep, sizes = asyncio.create_task(head.sweep(ban, wait=True)), [len(replica)]
    while not sweep.done():
        await asyncio.sleep(0)
        assert replica.find("/other", {})
        sizes.append(len(replica))
    assert max(before - after for before, after in pairwise(sizes)) <= 500
    assert (await sweep, len(replica), await redis.hlen("fog:directory")) == (100_000, 1, 1)


async def test_a_large_directory_comes_in_pages_and_a_new_head_need_not_send_it_again(start):
    entries = [entry(number, []) for number in range(2500)]
    head, replica, redis = await start(2500, entries)
    assert (len(replica), await redis.hlen("fog:directory")) == (2500, 2500)
    stray = Snapshot(1, 0, entries[:10], start=1000, total=2500)
    assert not (await replica.install(stray)).accepted
    await head.aclose()

    before = replica.contents
    head, *_ = await start(2000, entries, epoch=2)
    while await redis.hlen("fog:directory") > 2000:
        await asyncio.sleep(0.01)
    assert replica.contents is before
    assert (len(replica), (await replica.directory()).epoch) == (2000, 2)
