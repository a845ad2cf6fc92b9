"""Bodies that wait in memory between the origin and the head's decision."""

import secrets

from fogcache._service import UnavailableError
from fogcache._wire import Span


class Staging:
    """Holds at most `limit` bytes. A body that does not fit is let go, and just passes through."""

    def __init__(self, limit: int, max_object: int) -> None:
        self.used = 0
        self._limit = limit
        self._max_object = max_object
        self._bodies: dict[str, bytearray] = {}

    def __contains__(self, version: str) -> bool:
        return version in self._bodies

    def open(self) -> str:
        """Start a body, and return its new version."""
        version = secrets.token_hex(12)
        self._bodies[version] = bytearray()
        return version

    def append(self, version: str, data: bytes) -> None:
        body = self._bodies.get(version)
        if body is None:
            return
        if self.used + len(data) > self._limit or len(body) + len(data) > self._max_object:
            self.release(version)
        else:
            body += data
            self.used += len(data)

    def release(self, version: str) -> None:
        self.used -= len(self._bodies.pop(version, b""))

    async def read(self, span: Span) -> bytes:
        if span.version not in self._bodies:
            raise UnavailableError(f"version {span.version} is no longer staged")
        return bytes(memoryview(self._bodies[span.version])[span.start : span.stop])
