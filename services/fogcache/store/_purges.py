"""The region store's log of the latest purges, for F-APs that missed one."""

from fogcache._wire import from_json, to_json
from fogcache.rules._bans import Ban
from fogcache.store._connection import Connection

MAX_PURGES = 2000

_LOG = "fog:{cluster}:purges"


class PurgeLog:
    def __init__(self, connection: Connection) -> None:
        self._redis = connection.redis
        self._last = b""

    async def append(self, ban: Ban) -> None:
        await self._redis.xadd(_LOG, {"ban": to_json(ban)}, maxlen=MAX_PURGES)

    async def news(self) -> tuple[list[Ban], bool]:
        """The purges since the last call, and whether some may have been lost in between."""
        last = self._last
        newest = await self._redis.xrevrange(_LOG, count=1) if last else []
        if newest and newest[0][0] == last:
            return [], False
        entries = await self._redis.xrange(_LOG, last or "-")
        self._last = entries[-1][0] if entries else b""
        lost = bool(last) and (not entries or entries[0][0] != last)
        return [from_json(Ban, fields[b"ban"]) for _, fields in entries], lost
