"""Calls that are made at the same moment share a round trip, which is most of what one costs."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from fogcache._tasks import Tasks

Q = TypeVar("Q")
A = TypeVar("A")


class Batcher(Generic[Q, A]):
    """It adds no delay: a batch leaves on the event loop's next turn.

    The batch runs in a task of its own, so a caller that is cancelled leaves no reply unread.
    """

    def __init__(self, run: Callable[[list[Q]], Awaitable[list[A]]], max_bytes: int) -> None:
        self._run = run
        self._max_bytes = max_bytes
        self._open: list[tuple[Q, asyncio.Future[A]]] | None = None
        self._bytes = 0
        self._tasks = Tasks()

    def ask(self, question: Q, size: int) -> asyncio.Future[A]:
        if self._open is None or self._bytes + size > self._max_bytes:
            self._open, self._bytes = [], 0
            self._tasks.spawn(self._send(self._open))
        self._bytes += size
        self._open.append((question, future := asyncio.get_running_loop().create_future()))
        return future

    async def _send(self, batch: list[tuple[Q, asyncio.Future[A]]]) -> None:
        if self._open is batch:
            self._open = None
        try:
            answers = await self._run([question for question, _ in batch])
        except Exception as error:
            for _, future in batch:
                if not future.done():
                    future.set_exception(error)
        else:
            for (_, future), answer in zip(batch, answers, strict=True):
                if not future.done():
                    future.set_result(answer)
