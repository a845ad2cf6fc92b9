"""Who is at this F-AP: the paper's Information Monitoring and Interaction module."""

from hashlib import blake2b

from fogcache.store._cluster import ClusterStore

_MAX_ROSTER = 50_000


class Users:
    def __init__(self, fap: str, key: str, cycle: float, store: ClusterStore) -> None:
        self.attached = 0
        self._fap = fap
        self._key = blake2b(key.encode()).digest()
        self._cycle = cycle
        self._store = store
        self._roster: dict[str, float] = {}

    def sight(self, name: str, time: float) -> str:
        """Note a user, and return the keyed hash that stands for the name from here on."""
        user = blake2b(name.encode(), key=self._key, digest_size=12).hexdigest()
        if len(self._roster) < _MAX_ROSTER or user in self._roster:
            self._roster[user] = time
        return user

    async def share(self) -> None:
        """End a cycle: publish this F-AP's users, and learn which have since moved to another."""
        roster, self._roster = self._roster, {}
        await self._store.share_roster(self._fap, roster, self._cycle)
        region = await self._store.rosters()
        self.attached = sum(fap == self._fap for _, fap in region.values())
