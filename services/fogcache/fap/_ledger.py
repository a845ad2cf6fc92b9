"""The head's books: it turns events into the policy's hits and misses, and those into changes."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from fogcache._units import Capacity
from fogcache._wire import Entry, Event, Report
from fogcache.fap._metrics import DECISIONS, SHADOW_HITS, SHADOW_REQUESTS, WASTED_BYTES, Action
from fogcache.policy._base import Policy
from fogcache.policy._layout import lay_out
from fogcache.policy._prefetch import Prefetching, Wish
from fogcache.policy._shadows import Shadows
from fogcache.rules._bans import Ban, Bans

MAX_VARIANTS = 32
_MAX_FOLDED_HITS = 3  # as many as any classic policy but LFU can tell apart


class _Index:
    """Versions by name, oldest first. A name goes when its last version does."""

    def __init__(self) -> None:
        self._versions: dict[str, dict[str, None]] = {}

    def __getitem__(self, name: str) -> list[str]:
        return list(self._versions.get(name, ()))

    def __len__(self) -> int:
        return len(self._versions)

    def add(self, names: Iterable[str], version: str) -> None:
        for name in names:
            self._versions.setdefault(name, {})[version] = None

    def remove(self, names: Iterable[str], version: str) -> None:
        for name in names:
            del self._versions[name][version]
            if not self._versions[name]:
                del self._versions[name]


class Ledger:
    """Holds one entry for each key in the policy. The `take` methods give the changes to issue."""

    def __init__(
        self, policy: Policy, capacity: Capacity, stripe_from: int, bans: Bans, shadows: Shadows
    ) -> None:
        self._shadows = shadows
        self._wishes: list[Wish] = []
        self.policy = policy
        self._capacity = capacity
        self._stripe_from = stripe_from
        self._bans = bans
        self._by_key: dict[str, Entry] = {}
        self._by_version: dict[str, Entry] = {}
        self._by_url, self._by_tag = _Index(), _Index()
        self._evictions: list[str] = []
        self._refreshed: list[str] = []

    def current(self, versions: Iterable[str]) -> list[Entry]:
        """The entries of those versions that are still held."""
        return [entry for version in versions if (entry := self._by_version.get(version))]

    def inherit(self, entries: Iterable[Entry]) -> None:
        """Start from the last head's directory. The policy's own order is not inherited."""
        for entry in entries:
            if not self._bans.covers(entry.url, entry.tags, entry.stamp) and self._make_room(entry):
                self._add(entry)

    def decide(self, report: Report, faps: Collection[str]) -> list[str]:
        """Return the versions admitted. They are laid out over `faps`."""
        admitted = []
        for event in report.events:
            if request := event.request:
                weight = self._capacity.weight(request.size)
                self._shadows.observe(request.key, weight, request.key in self.policy)
            if (offer := self._admit(event, can_store=bool(faps))) is not None:
                pieces = lay_out(offer.url, offer.size, faps, self._stripe_from)
                self._add(replace(offer, pieces=pieces))
                self.drop(self._by_url[offer.url][:-MAX_VARIANTS])
                admitted.append(offer.version)
                DECISIONS[Action.ADMIT].inc()
            if request and isinstance(self.policy, Prefetching):
                self._wishes += self.policy.wishes(request, event.recipe)
        for key, count in report.folded.items():
            if held := self._by_key.get(key):
                self._shadows.observe(key, self._capacity.weight(held.size), True, count)
                for _ in range(min(count, _MAX_FOLDED_HITS)):
                    self.policy.hit(key)
        self._export()
        return admitted

    def take_wishes(self) -> list[Wish]:
        wishes, self._wishes = self._wishes, []
        return wishes

    def suspects(self, ban: Ban) -> Iterator[str]:
        """Versions that the ban may cover. Only a prefix needs a look at them all."""
        if ban.prefixes:
            yield from list(self._by_version)
            return
        for index, names in ((self._by_url, ban.urls), (self._by_tag, ban.tags)):
            for name in names:
                yield from index[name]

    def drop(self, versions: Iterable[str]) -> None:
        for version in versions:
            if entry := self._by_version.get(version):
                self.policy.remove(entry.key)
                self._discard(entry, Action.DROP)

    def take_evictions(self) -> list[str]:
        evictions, self._evictions = self._evictions, []
        return evictions

    def take_refreshed(self) -> list[Entry]:
        refreshed, self._refreshed = self._refreshed, []
        return self.current(dict.fromkeys(refreshed))

    def _admit(self, event: Event, can_store: bool) -> Entry | None:
        if event.refresh:
            self._refresh(event.refresh)
        offer = event.offer if event.offer and can_store and self._is_welcome(event.offer) else None
        held = self._by_key.get(offer.key) if offer else None
        if offer and held and offer.stamp > held.stamp:
            if self._capacity.weight(offer.size) == self._capacity.weight(held.size):
                # A newer copy takes the place, and keeps the standing, of the old one.
                self._discard(held, Action.DROP)
                self.policy.hit(offer.key)
                self.drop(event.obsolete)
                return offer
            self.drop([held.version])
        self.drop(event.obsolete)
        key = offer.key if offer else event.request.key if event.request else ""
        if key in self.policy:
            if event.request:
                self.policy.hit(key)
            return None
        if offer and not self._make_room(offer, prefetched=event.prefetched):
            DECISIONS[Action.DECLINE].inc()
            return None
        return offer

    def _refresh(self, entry: Entry) -> None:
        held = self._by_version.get(entry.version)
        if held and entry.stamp > held.stamp and self._is_welcome(entry):
            self._remove(held)
            self._add(replace(entry, pieces=held.pieces))
            self._refreshed.append(entry.version)

    def _is_welcome(self, entry: Entry) -> bool:
        return self._bans.admits(entry.url, entry.tags, entry.stamp)

    def _export(self) -> None:
        shadows = self._shadows
        SHADOW_REQUESTS.inc(shadows.requests)
        for (name, scale), hits in shadows.hits.items():
            SHADOW_HITS.labels(name, f"{scale:g}").inc(hits)
        shadows.requests, shadows.hits = 0, dict.fromkeys(shadows.hits, 0)
        if isinstance(self.policy, Prefetching):
            WASTED_BYTES.value += self.policy.wasted_bytes
            self.policy.wasted_bytes = 0

    def _make_room(self, entry: Entry, *, prefetched: bool = False) -> bool:
        policy, weight = self.policy, self._capacity.weight(entry.size)
        if prefetched and isinstance(policy, Prefetching):
            victims = policy.prefetched(entry.key, weight)
        else:
            victims = policy.miss(entry.key, weight)
        for victim in victims or ():
            self._discard(self._by_key[victim], Action.EVICT)
        return victims is not None

    def _add(self, entry: Entry) -> None:
        self._by_key[entry.key] = self._by_version[entry.version] = entry
        self._by_url.add([entry.url], entry.version)
        self._by_tag.add(entry.tags, entry.version)

    def _remove(self, entry: Entry) -> None:
        del self._by_key[entry.key], self._by_version[entry.version]
        self._by_url.remove([entry.url], entry.version)
        self._by_tag.remove(entry.tags, entry.version)

    def _discard(self, entry: Entry, action: Action) -> None:
        self._remove(entry)
        self._evictions.append(entry.version)
        DECISIONS[action].inc()
