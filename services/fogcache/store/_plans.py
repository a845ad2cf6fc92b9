"""A planner's state and its latest plan, in the region store."""

import io
import json
import zipfile
import zlib

import numpy as np

from fogcache._errors import FormatError
from fogcache._wire import from_json, to_json
from fogcache.policy.planning._planner import State
from fogcache.policy.planning._plans import Plan
from fogcache.store._connection import Connection

_VERSION = 1


class PlanStore:
    def __init__(self, connection: Connection, policy: str) -> None:
        self._redis = connection.redis
        self._key = f"fog:{policy}:planner"

    async def load(self) -> bytes | None:
        data: bytes | None = await self._redis.hget(self._key, "state")
        return data

    async def save(self, data: bytes) -> None:
        await self._redis.hset(self._key, "state", data)


def pack_planner(state: State, plan: Plan) -> bytes:
    """A zip archive of JSON and NumPy arrays. For a large library it takes seconds."""
    rest = {
        name: getattr(state, name) for name in ("serial", "objects", "keys", "recipes", "notes")
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("state.json", json.dumps(rest | {"format": _VERSION}))
        archive.writestr("plan.json", to_json(plan))
        for folder, arrays in (("columns", state.columns), ("tables", state.tables)):
            for name, array in arrays.items():
                with archive.open(f"{folder}/{name}", "w", force_zip64=True) as member:
                    np.save(member, array.astype("<f8", copy=False))
    return packed.getvalue()


def unpack_planner(data: bytes) -> tuple[State, Plan]:
    """Raises `ValueError` if it is damaged."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            fields = json.loads(archive.read("state.json"))
            if (version := fields.pop("format")) != _VERSION:
                raise FormatError(
                    f"the planner's state has format {version}, and this release reads {_VERSION}"
                )
            state = State(**fields)
            for member in archive.namelist():
                folder, _, name = member.partition("/")
                if name:
                    arrays = state.columns if folder == "columns" else state.tables
                    arrays[name] = np.load(io.BytesIO(archive.read(member)))
            return state, from_json(Plan, archive.read("plan.json"))
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, EOFError) as error:
        raise ValueError(f"the planner's state is damaged: {error!r}") from error
