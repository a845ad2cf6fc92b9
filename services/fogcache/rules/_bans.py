"""Purges as rules: whatever matches and was asked of the origin before a moment is not served."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field

_MAX_EXACT = 50_000
_MAX_PREFIXES = 256


@dataclass(slots=True)
class Ban:
    urls: list[str] = field(default_factory=list)
    prefixes: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    before: float = 0.0
    id: str = ""


class Bans:
    """The latest bans. One is needed only until the head has evicted what it covers.

    The oldest are forgotten, and `floor` rises in their place: nothing fetched before it may enter.
    """

    def __init__(self) -> None:
        self.floor = 0.0
        self.latest = 0.0
        self._urls: OrderedDict[str, float] = OrderedDict()
        self._tags: OrderedDict[str, float] = OrderedDict()
        self._prefixes: OrderedDict[str, float] = OrderedDict()

    def add(self, ban: Ban) -> None:
        self.latest = max(self.latest, ban.before)
        for names, table, limit in (
            (ban.urls, self._urls, _MAX_EXACT),
            (ban.tags, self._tags, _MAX_EXACT),
            (ban.prefixes, self._prefixes, _MAX_PREFIXES),
        ):
            for name in names:
                table[name] = max(table.pop(name, 0.0), ban.before)
            while len(table) > limit:
                self.floor = max(self.floor, table.popitem(last=False)[1])

    def covers(self, url: str, tags: Iterable[str], stamp: float) -> bool:
        return stamp <= self.latest and (
            stamp <= self._urls.get(url, -1.0)
            or any(stamp <= self._tags.get(tag, -1.0) for tag in tags)
            or any(stamp <= when and url.startswith(each) for each, when in self._prefixes.items())
        )

    def admits(self, url: str, tags: Iterable[str], stamp: float) -> bool:
        return stamp > self.floor and not self.covers(url, tags, stamp)
