"""The head's books: it turns events into the policy's hits and misses, and those into changes."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from fogcache._units import Capacity
from fogcache._wire import Entry, Event
from fogcache.fap._metrics import DECISIONS, Action
from fogcache.policy._base import Policy
from fogcache.policy._layout import lay_out


class Ledger:
    """Holds one entry for each key in the policy. `take_evictions` gives what must be deleted."""

    def __init__(self, policy: Policy, capacity: Capacity, stripe_from: int) -> None:
        self.policy = policy
        self._capacity = capacity
        self._stripe_from = stripe_from
        self._by_key: dict[str, Entry] = {}
        self._by_version: dict[str, Entry] = {}
        self._evictions: list[str] = []

    def holds(self, version: str) -> bool:
        return version in self._by_version

    def inherit(self, entries: Iterable[Entry]) -> None:
        """Start from the last head's directory. The policy's own order is not inherited."""
        for entry in entries:
            if self._make_room(entry):
                self._add(entry)

    def decide(self, events: Iterable[Event], faps: Collection[str]) -> list[Entry]:
        """Return the admitted entries, laid out over `faps`."""
        admitted = []
        for event in events:
            if (offer := self._admit(event, can_store=bool(faps))) is not None:
                pieces = lay_out(offer.key, offer.size, faps, self._stripe_from)
                admitted.append(replace(offer, pieces=pieces))
                self._add(admitted[-1])
                DECISIONS[Action.ADMIT].inc()
        return admitted

    def drop(self, versions: Iterable[str]) -> None:
        for version in versions:
            if entry := self._by_version.get(version):
                self.policy.remove(entry.key)
                self._discard(entry.key, Action.DROP)

    def take_evictions(self) -> list[str]:
        evictions, self._evictions = self._evictions, []
        return evictions

    def _admit(self, event: Event, can_store: bool) -> Entry | None:
        offer = event.offer if can_store else None
        held = self._by_key.get(event.key)
        if held and (event.invalidate or held.version == event.obsolete):
            weight = self._capacity.weight
            if offer and weight(offer.size) == weight(held.size):
                # A fresh copy takes the place, and keeps the standing, of the stale one.
                self._discard(event.key, Action.DROP)
                self.policy.hit(event.key)
                return offer
            self.drop([held.version])
        elif held and event.request:
            self.policy.hit(event.key)
            return None
        if offer and not self._make_room(offer):
            DECISIONS[Action.DECLINE].inc()
            return None
        return offer

    def _make_room(self, entry: Entry) -> bool:
        victims = self.policy.miss(entry.key, self._capacity.weight(entry.size))
        for victim in victims or ():
            self._discard(victim, Action.EVICT)
        return victims is not None

    def _add(self, entry: Entry) -> None:
        self._by_key[entry.key] = self._by_version[entry.version] = entry

    def _discard(self, key: str, action: Action) -> None:
        version = self._by_key.pop(key).version
        del self._by_version[version]
        self._evictions.append(version)
        DECISIONS[action].inc()
