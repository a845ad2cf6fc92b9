"""The head's books: it turns events into the policy's hits and misses, and those into changes."""

import heapq
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from fogcache._overview import Insight, Popular, Shadow
from fogcache._settings import FapSettings
from fogcache._wire import Entry, Event, Report
from fogcache.fap._metrics import DECISIONS, SHADOW_HITS, SHADOW_REQUESTS, WASTED_BYTES, Action
from fogcache.policy._layout import Piece, copies, is_whole, lay_out, rank
from fogcache.policy._prefetch import Prefetching, Wish
from fogcache.policy._registry import make_policy, make_shadows
from fogcache.policy._shadows import Label
from fogcache.policy.planning._plans import Placed
from fogcache.rules._bans import Ban, Bans

MAX_VARIANTS = 32

_TOP = 10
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

    def __init__(self, settings: FapSettings, bans: Bans) -> None:
        capacity = self._capacity = settings.capacity
        self.policy = make_policy(settings.policy, capacity, settings.aims())
        self._shadows = make_shadows(settings.policy, capacity, settings.aims())
        self._stripe_from = settings.stripe_from
        self._max_objects = settings.max_objects if capacity.in_bytes else capacity.amount
        self._bans = bans
        self._wishes: list[Wish] = []
        self._pieces: Counter[str] = Counter()  # by F-AP
        self._hits: Counter[str] = Counter()  # by key, since admission
        self._shadow_hits: Counter[Label] = Counter()
        self._shadow_requests = 0
        self._by_key: OrderedDict[str, Entry] = OrderedDict()
        self._by_version: dict[str, Entry] = {}
        self._by_url, self._by_tag = _Index(), _Index()
        self._evictions: dict[str, str] = {}
        self._refreshed: list[str] = []

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._by_key.values())

    def get(self, key: str) -> Entry | None:
        return self._by_key.get(key)

    def holders(self) -> set[str]:
        return set(+self._pieces)

    def insight(self) -> Insight:
        shadows = [
            Shadow(name, scale, hits / max(self._shadow_requests, 1))
            for (name, scale), hits in self._shadow_hits.items()
        ]
        top = heapq.nlargest(_TOP, self._hits, key=self._hits.__getitem__)
        entries = [self._by_key[key] for key in top]
        return Insight(shadows, [Popular(e.url, e.size, self._hits[e.key]) for e in entries])

    def current(self, versions: Iterable[str]) -> list[Entry]:
        """The entries of those versions that are still held."""
        return [entry for version in versions if (entry := self._by_version.get(version))]

    def inherit(self, entries: Iterable[Entry]) -> list[str]:
        """Return the versions that it declines. The policy's own order is not inherited."""
        declined = []
        for entry in entries:
            whole = is_whole(entry.pieces)
            if whole and isinstance(self.policy, Placed):
                self.policy.wanted[entry.key] = [piece.fap for piece in entry.pieces]
            # A planner's copies would take room that no policy counts.
            suits = isinstance(self.policy, Placed) or not (whole and len(entry.pieces) > 1)
            purged = self._bans.covers(entry.url, entry.tags, entry.stamp)
            if suits and not purged and entry.key not in self.policy and self._make_room(entry):
                self._add(entry)
            else:
                declined.append(entry.version)
        return declined

    def decide(self, report: Report, faps: Collection[str]) -> list[str]:
        """Return the versions admitted. They are laid out over `faps`."""
        admitted = []
        for event in report.events:
            if request := event.request:
                weight = self._capacity.weight(request.size)
                is_hit = request.key in self.policy
                self._shadows.observe(request.key, weight, is_hit)
                if is_hit:
                    self._hits[request.key] += 1
            if (offer := self._admit(event, can_store=bool(faps))) is not None:
                self._add(replace(offer, pieces=self._lay_out(offer, faps)))
                self.drop(self._by_url[offer.url][:-MAX_VARIANTS])
                if len(self._by_key) > self._max_objects:  # tiny bodies never fill the capacity
                    self.drop([next(iter(self)).version])
                admitted.append(offer.version)
                DECISIONS[Action.MOVE if event.moved_from else Action.ADMIT].inc()
            if request and isinstance(self.policy, Prefetching):
                self._wishes += self.policy.wishes(request, event.recipe)
        for key, count in report.folded.items():
            if held := self._by_key.get(key):
                self._shadows.observe(key, self._capacity.weight(held.size), True, count)
                self._hits[key] += count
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

    def take_evictions(self) -> dict[str, str]:
        """Each version, and the one that it has moved to, if any."""
        evictions, self._evictions = self._evictions, {}
        return evictions

    def take_refreshed(self) -> list[Entry]:
        refreshed, self._refreshed = self._refreshed, []
        return self.current(dict.fromkeys(refreshed))

    def _lay_out(self, entry: Entry, faps: Collection[str]) -> list[Piece]:
        if isinstance(self.policy, Placed):
            holders = [fap for fap in self.policy.wanted.get(entry.key, ()) if fap in faps]
            return copies(entry.size, holders or rank(entry.url, faps)[:1])
        return lay_out(entry.url, entry.size, faps, self._stripe_from)

    def _move(self, old: str, new: str) -> Entry | None:
        """The same bytes under a new version keep their standing with the policy."""
        held = self._by_version.get(old)
        if not held or self._bans.covers(held.url, held.tags, held.stamp):  # a sweep is under way
            return None
        self._remove(held)
        self._evictions[old] = new
        if isinstance(self.policy, Placed):  # the number of copies may change
            self.policy.remove(held.key)
            if not self._make_room(held):
                del self._hits[held.key]
                return None
        return replace(held, version=new)

    def _admit(self, event: Event, can_store: bool) -> Entry | None:
        if event.offer and event.moved_from:
            return self._move(event.moved_from, event.offer.version) if can_store else None
        if event.refresh:
            self._refresh(event.refresh)
        offer = event.offer if event.offer and can_store and self._is_welcome(event.offer) else None
        held = self._by_key.get(offer.key) if offer else None
        if offer and held and offer.stamp > held.stamp:
            same_room = self._capacity.weight(offer.size) == self._capacity.weight(held.size)
            if same_room and not isinstance(self.policy, Placed):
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
        self._shadow_requests += shadows.requests
        self._shadow_hits.update(shadows.hits)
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
        for piece in entry.pieces:
            self._pieces[piece.fap] += 1

    def _remove(self, entry: Entry) -> None:
        del self._by_key[entry.key], self._by_version[entry.version]
        self._by_url.remove([entry.url], entry.version)
        self._by_tag.remove(entry.tags, entry.version)
        for piece in entry.pieces:
            self._pieces[piece.fap] -= 1

    def _discard(self, entry: Entry, action: Action) -> None:
        self._remove(entry)
        del self._hits[entry.key]
        self._evictions[entry.version] = ""
        DECISIONS[action].inc()
