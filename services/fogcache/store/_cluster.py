"""The region store's record of who is there: F-APs, the head's lease, and each F-AP's users."""

from dataclasses import dataclass

from fogcache._wire import Member, from_json, to_json
from fogcache.store._connection import Connection

LEASE_SECONDS = 3.0

_MEMBERS = "fog:{cluster}:members"
_HEARTBEATS = "fog:{cluster}:heartbeats"
_LEASE = "fog:{cluster}:lease"
_EPOCH = "fog:{cluster}:epoch"
_ROSTER = "fog:{cluster}:roster:"

# Only the store's clock is used, so the F-APs' clocks need not agree. A new epoch also passes the
# highest one that the candidate has seen, in case the store came back empty. A head whose lease
# ran out while nobody else took it, as when the store was away, keeps its epoch.
_BEAT = """
local name, member, candidate, seen, ttl = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4]), ARGV[5]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('HSET', KEYS[1], name, member)
redis.call('ZADD', KEYS[2], now, name)
for _, silent in ipairs(redis.call('ZRANGEBYSCORE', KEYS[2], 0, now - ttl)) do
    redis.call('ZREM', KEYS[2], silent)
    redis.call('HDEL', KEYS[1], silent)
end
local lease = redis.call('HMGET', KEYS[3], 'name', 'holder', 'epoch')
local held, stands, even_if_behind = tonumber(ARGV[6]), ARGV[7] == '1', ARGV[8] == '1'
local last = tonumber(redis.call('GET', KEYS[4]) or 0)
local vacant = not lease[1] and (even_if_behind or seen >= last)
if stands and (vacant or (lease[2] == candidate and tonumber(lease[3]) < seen)) then
    local epoch = math.max(last, seen)
    if held == 0 or held ~= epoch then epoch = epoch + 1 end
    redis.call('SET', KEYS[4], epoch)
    lease = {name, candidate, tostring(epoch)}
    redis.call('HSET', KEYS[3], 'name', name, 'holder', candidate, 'epoch', epoch)
end
if lease[2] == candidate then redis.call('PEXPIRE', KEYS[3], ttl) end
return {lease, redis.call('HVALS', KEYS[1])}
"""
_LEAVE = """
redis.call('HDEL', KEYS[1], ARGV[1])
if redis.call('HGET', KEYS[2], 'holder') == ARGV[2] then redis.call('DEL', KEYS[2]) end
"""


@dataclass(frozen=True, slots=True)
class Lease:
    """`holder` is unique to a process, so an F-AP that restarts does not inherit its own lease."""

    name: str
    holder: str
    epoch: int


@dataclass(frozen=True, slots=True)
class Candidacy:
    """`seen` is the highest epoch that the process has heard of, and `held` its own, if it leads.

    One that has not heard of the latest epoch is behind: its directory may be old.
    """

    holder: str
    seen: int
    held: int = 0
    stands: bool = True
    even_if_behind: bool = True


class ClusterStore:
    def __init__(self, connection: Connection) -> None:
        self._redis = connection.redis
        self._beat = self._redis.register_script(_BEAT)
        self._leave = self._redis.register_script(_LEAVE)

    async def beat(
        self, member: Member, candidacy: Candidacy
    ) -> tuple[Lease | None, dict[str, Member]]:
        """Stay a member, and take or renew the lease if that is possible."""
        arguments = [member.name, to_json(member), candidacy.holder, candidacy.seen]
        arguments += [int(LEASE_SECONDS * 1000), candidacy.held]
        arguments += [int(candidacy.stands), int(candidacy.even_if_behind)]
        keys = [_MEMBERS, _HEARTBEATS, _LEASE, _EPOCH]
        (name, holder, epoch), members = await self._beat(keys, arguments)
        living = sorted((from_json(Member, data) for data in members), key=lambda each: each.name)
        lease = Lease(name.decode(), holder.decode(), int(epoch)) if name else None
        return lease, {each.name: each for each in living}

    async def release(self, holder: str) -> None:
        await self.leave("", holder)

    async def leave(self, name: str, candidate: str) -> None:
        await self._leave([_MEMBERS, _LEASE], [name, candidate])

    async def share_roster(self, fap: str, users: dict[str, float], cycle: float) -> None:
        """Publish when each user was last seen at an F-AP in the cycle that has just ended."""
        pipeline = self._redis.pipeline(transaction=True)
        pipeline.execute_command("UNLINK", _ROSTER + fap)  # a cluster's `unlink` would not queue
        if users:
            pipeline.zadd(_ROSTER + fap, users)
            pipeline.pexpire(_ROSTER + fap, int(cycle * 3000) + 1000)
        await pipeline.execute()

    async def strike_off(self, fap: str, user: str) -> None:
        await self._redis.zrem(_ROSTER + fap, user)

    async def rosters(self) -> dict[str, tuple[float, str]]:
        """When and where each user was last seen. One who has moved counts at the newer F-AP."""
        faps = sorted(name.decode() for name in await self._redis.hkeys(_MEMBERS))
        users: dict[str, tuple[float, str]] = {}
        for fap in faps:
            for name, time in await self._redis.zrange(_ROSTER + fap, 0, -1, withscores=True):
                user = name.decode()
                users[user] = max((time, fap), users.get(user, (time, fap)))
        return users
