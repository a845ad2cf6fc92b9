"""The optional access log: one JSON object a line, which `fogload` reads as a trace."""

import asyncio
import json
import os
import sys
import time
from pathlib import Path

from fogcache._errors import InputError
from fogcache.fap._exchange import Exchange
from fogcache.fap._metrics import DROPPED_LOG_LINES, Outcome

_MAX_WAITING = 100_000
_STEP = 500


class AccessLog:
    """The file is opened anew for each batch, so it can be rotated, and F-APs can share it."""

    def __init__(self, path: Path, fap: str, *, with_users: bool) -> None:
        self._path = path
        self._fap = fap
        self._with_users = with_users
        self._waiting: list[tuple[float, float, str, str, str, int, str, int, int]] = []
        try:
            self._append("")
        except OSError as error:
            raise InputError(
                f"FOGCACHE_ACCESS_LOG: cannot write {path}: {error.strerror}"
            ) from error

    def add(self, exchange: Exchange, status: int, outcome: Outcome, sent: int, size: int) -> None:
        if len(self._waiting) >= _MAX_WAITING:
            DROPPED_LOG_LINES.value += 1
            return
        user = getattr(exchange, "user", "") if self._with_users else ""
        url = getattr(exchange, "url", exchange.target)
        self._waiting.append(
            (exchange.arrived, time.time(), user, exchange.method, url, status, outcome, sent, size)
        )

    async def flush(self) -> None:
        while batch := self._waiting[:_STEP]:
            lines = [
                {"time": round(began, 6), "method": method, "url": url, "status": status}
                | {
                    "size": size,
                    "sent": sent,
                    "outcome": outcome,
                    "seconds": round(ended - began, 6),
                }
                | {"node": self._fap}
                | ({"user": user} if user else {})
                for began, ended, user, method, url, status, outcome, sent, size in batch
            ]
            await asyncio.to_thread(
                self._append, "".join(json.dumps(each) + "\n" for each in lines)
            )
            del self._waiting[: len(batch)]

    async def aclose(self) -> None:
        await self.flush()

    def _append(self, text: str) -> None:
        if str(self._path) == "-":
            sys.stdout.write(text)
            sys.stdout.flush()
            return
        with os.fdopen(
            os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640), "ab"
        ) as file:
            file.write(text.encode())
