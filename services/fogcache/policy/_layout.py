"""Where an object's bytes live: a list of pieces, each a byte range on one F-AP."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b


@dataclass(frozen=True, slots=True)
class Piece:
    fap: str
    start: int
    stop: int


def rank(key: str, faps: Collection[str]) -> list[str]:
    """Rendezvous-hash order: keys spread evenly, and a change of members moves few of them."""
    return sorted(faps, key=lambda fap: blake2b(f"{fap}\n{key}".encode(), digest_size=8).digest())


def lay_out(key: str, size: int, faps: Collection[str], stripe_from: int) -> list[Piece]:
    """Equal pieces on every F-AP (the paper's partition), or one piece for a small object."""
    owners = rank(key, faps)
    count = 1 if size < stripe_from else max(min(len(owners), size), 1)
    return [
        Piece(fap, size * index // count, size * (index + 1) // count)
        for index, fap in enumerate(owners[:count])
    ]


def copies(size: int, faps: Iterable[str]) -> list[Piece]:
    """A planner's layout: the whole object on each F-AP."""
    return [Piece(fap, 0, size) for fap in faps]


def is_whole(pieces: Sequence[Piece]) -> bool:
    """Whether each piece is the whole object."""
    return pieces[0].stop == pieces[-1].stop
