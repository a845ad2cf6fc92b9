"""Who is at this F-AP: the paper's Information Monitoring and Interaction module."""

import asyncio

from fogcache._errors import UnavailableError
from fogcache._secrets import UserKey
from fogcache._tokens import is_token
from fogcache.fap._metrics import UNLISTED_USERS
from fogcache.store._cluster import ClusterStore
from fogcache.store._connection import STORE_ERRORS

_MAX_ROSTER = 50_000


class Users:
    def __init__(self, fap: str, key: UserKey, cycle: float, store: ClusterStore) -> None:
        self.attached = 0
        self._fap = fap
        self._key = key
        self.identify = key.identify
        self._cycle = cycle
        self._store = store
        self._roster: dict[str, float] = {}
        self._sharing = asyncio.Lock()

    def token_for(self, user: str) -> str:
        return f"{user}.{self._key.sign(user)}"

    def bearer_of(self, token: str) -> str | None:
        user = token.partition(".")[0]
        return user if is_token(token, self.token_for(user)) else None

    def sight(self, user: str, time: float) -> None:
        if len(self._roster) < _MAX_ROSTER or user in self._roster:
            self._roster[user] = time
        else:
            UNLISTED_USERS.value += 1

    async def forget(self, user: str) -> None:
        async with self._sharing:
            self._roster.pop(user, None)
            try:
                await self._store.strike_off(self._fap, user)
            except STORE_ERRORS as error:
                raise UnavailableError(f"the region store failed: {error}") from error

    async def share(self) -> None:
        """End a cycle: publish this F-AP's users, and learn which have since moved to another."""
        async with self._sharing:
            roster, self._roster = self._roster, {}
            await self._store.share_roster(self._fap, roster, self._cycle)
        region = await self._store.rosters()
        self.attached = sum(fap == self._fap for _, fap in region.values())
