"""Seeded properties of the head's decisions, and of a replica that hears them out of order."""

import asyncio
import random
from contextlib import aclosing
from dataclasses import replace

import pytest

from fogcache._settings import FapSettings
from fogcache._tokens import Tokens
from fogcache._wire import Decisions, Entry, Event, Member, Report, Snapshot
from fogcache.fap._chunks import Chunks
from fogcache.fap._head import Head
from fogcache.fap._hot import HotTier
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._replica import Replica
from fogcache.policy._questions import Request
from fogcache.rules._bans import Ban
from fogcache.rules._storing import Freshness
from fogcache.store._pieces import PieceStore

NOWHERE = "http://127.0.0.1:1"
CAPACITY = 2000


def random_event(chooser, number, held):
    url, size = f"/{chooser.randrange(25)}", chooser.randrange(1, 400)
    offer = Entry(url, f"v{number}", 200, size, [], Freshness(0, 1), number, tags=[url[-1]])
    if not held or chooser.random() < 0.6:
        return Event(Request(0, "", url, size), offer=offer)
    old = chooser.choice(held)
    return chooser.choice(
        [
            Event(obsolete=[old.version]),
            Event(refresh=replace(old, stamp=number)),
            Event(offer=replace(old, version=offer.version), moved_from=old.version),
        ]
    )


async def directory(replica):
    return {entry.version: entry for entry in (await replica.directory()).entries}


@pytest.mark.parametrize("seed", range(6))
async def test_replicas_follow_the_log_whatever_the_network_does(redis_url, seed):
    chooser, sent, states = random.Random(seed), [], {}
    settings = FapSettings(
        origin=NOWHERE, predictor=NOWHERE, store=redis_url, region_store=redis_url, token="t" * 16,
        user_key="k" * 16, policy=["lru", "s3fifo", "lfu"][seed % 3], capacity=f"{CAPACITY}B",
    )  # fmt: skip

    async def staged(span):
        if chooser.random() < 0.1:
            raise PeerError("the body is gone")
        return bytes(span.stop - span.start)

    async def record(message):
        """One decision at a time, to see every state that the log passes through."""
        sent.append(message)
        if isinstance(message, Snapshot) or not message.decisions:
            position = await hear(replica, message)
        else:
            failed = []
            for each in message.decisions:
                position = await replica.apply(Decisions(message.epoch, each.number - 1, [each]))
                failed += position.failed
                assert replica.contents.stored_bytes <= CAPACITY
                states[position.epoch, position.number] = await directory(replica)
            position.failed = failed
        states[position.epoch, position.number] = await directory(replica)
        return position

    def hear(listener, message):
        return (listener.install if isinstance(message, Snapshot) else listener.apply)(message)

    async with (
        aclosing(PieceStore(redis_url)) as store,
        aclosing(PieceStore(f"{redis_url}/1")) as other_store,
        aclosing(Peers(Member("a", NOWHERE, NOWHERE), Tokens(""))) as peers,
    ):
        chunks = Chunks(peers, "staged", staged)
        replica, straggler = (
            Replica(s, peers, "", HotTier(0), chunks) for s in (store, other_store)
        )
        peers.local = {"snapshot": record, "decisions": record}
        numbers = iter(range(1, 10**6))
        for epoch in (1, 2, 3):
            inherited = (await replica.directory()).entries
            async with aclosing(Head(epoch, settings, peers, replica.bans)) as head:
                await head.inherit(inherited)
                await head.lead(["a"])
                while not head.owners():
                    await asyncio.sleep(0)
                for _ in range(12):
                    held = list(head.ledger)
                    batches = [
                        [random_event(chooser, next(numbers), held) for _ in "123"] for _ in "12"
                    ]
                    ban = Ban(tags=[str(chooser.randrange(30))], before=next(numbers) - 3)
                    replica.bans.add(ban)
                    reports = (head.report(Report("a", batch), None) for batch in batches)
                    await asyncio.gather(*reports, head.sweep(ban, wait=True))
                await head.drop(["wait for the last eviction"])
                final = await directory(replica)
                assert final == {entry.version: entry for entry in head.ledger} != {}
                assert len({entry.key for entry in final.values()}) == len(final)
                pieces = await store.redis.keys("fog:piece:*")
                assert {key.decode().removeprefix("fog:piece:") for key in pieces} == final.keys()

        # The same messages, some lost, some repeated and some very late.
        fence, place, refused = 0, 0, 0
        while place < len(sent):
            fate = chooser.random()
            message = chooser.choice(sent[: place + 1]) if fate < 0.2 else sent[place]
            place += fate >= 0.2
            if fate < 0.98:
                position = await hear(straggler, message)
                assert not (position.accepted and message.epoch < fence)
                fence, refused = max(fence, message.epoch), refused + (not position.accepted)
                assert await directory(straggler) == states.get(
                    (position.epoch, position.number), {}
                )
        assert refused
        await straggler.install(await replica.directory())
        assert await directory(straggler) == final
