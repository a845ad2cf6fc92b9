"""An F-AP's seat in the placement game: it hears its neighbours over HTTP, and responds."""

import asyncio

from fogcache._errors import UnavailableError
from fogcache._wire import Move
from fogcache.fap._metrics import BEST_RESPONSES
from fogcache.fap._peers import PeerError, Peers
from fogcache.policy.planning._game import Player


class Seat:
    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._games: dict[str, Player] = {}  # only the latest

    async def move(self, move: Move) -> list[int]:
        if move.view:
            self._games = {move.game: await asyncio.to_thread(Player, move.view)}
        player = self._player(move.game)
        if move.start is not None:
            player.choice = move.start
            return player.choice
        try:
            choices = await asyncio.gather(
                *(
                    self._peers.call(fap, "choice", move.game, list[int])
                    for fap in player.neighbours
                )
            )
        except PeerError as error:
            raise UnavailableError(f"a neighbour did not tell its choice: {error}") from error
        BEST_RESPONSES.inc()
        others = dict(zip(player.neighbours, choices, strict=True))
        return await asyncio.to_thread(player.respond, others)

    async def choice(self, game: str) -> list[int]:
        return self._player(game).choice

    def _player(self, game: str) -> Player:
        if game not in self._games:
            raise UnavailableError("this F-AP is not in that game")
        return self._games[game]
