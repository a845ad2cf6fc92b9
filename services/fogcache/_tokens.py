"""The region's token, which can be changed while the services run."""

import hmac
import logging
import time
from pathlib import Path

log = logging.getLogger(__name__)

MIN_SECRET = 16

_LOOK_EVERY = 0.1
# Calls that were signed just before a change are still on their way.
_GRACE = 2.0


def is_secret(text: str) -> bool:
    return len(text) >= MIN_SECRET and text.isascii() and text.isprintable()


def is_token(given: str, token: str) -> bool:
    """In constant time."""
    return hmac.compare_digest(given.encode(errors="replace"), token.encode())


class Tokens:
    """Each line of `file` is accepted, and the first is sent. It is read again as it changes."""

    def __init__(self, token: str, file: Path | None = None, spare: str = "") -> None:
        self._file = file
        self._spares = [spare] if spare else []
        self._listed = [token]
        self._retired: list[str] = []
        self._looked_at = self._changed_at = -_GRACE
        self._look()

    @property
    def current(self) -> str:
        self._look()
        return self._listed[0]

    def accepts(self, given: str) -> bool:
        self._look()
        if self._matches(given):
            return True
        self._look(now=True)  # the caller may have seen a new token first
        return self._matches(given)

    def _matches(self, given: str) -> bool:
        retired = self._retired if time.monotonic() - self._changed_at < _GRACE else []
        return sum(is_token(given, each) for each in self._listed + self._spares + retired) > 0

    def _look(self, *, now: bool = False) -> None:
        if not self._file or (not now and time.monotonic() - self._looked_at < _LOOK_EVERY):
            return
        self._looked_at = time.monotonic()
        try:
            lines = [line.strip() for line in self._file.read_text(errors="replace").splitlines()]
            age = max(time.time() - self._file.stat().st_mtime, 0)
        except OSError:
            return  # it is being replaced; the last tokens hold meanwhile
        if (listed := list(filter(is_secret, lines))) and listed != self._listed:
            if listed[0] != self._listed[0]:
                log.info("the token has changed")
            self._retired, self._listed = self._listed, listed
            self._changed_at = self._looked_at - age
