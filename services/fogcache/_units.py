"""Sizes, durations and capacities as people type them."""

import re
from dataclasses import dataclass
from decimal import Decimal

from fogcache._errors import InputError

_QUANTITY = re.compile(r"\s*([0-9]+(?:\.[0-9]+)?)\s*([a-z]*)\s*", re.IGNORECASE)
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))
}
_SECONDS = {"": 1.0, "ms": 0.001, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def parse_size(text: str) -> int:
    """Bytes in "512", "64KiB" or "1.5GB". A lone K, M, G or T is binary, as in nginx."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _BYTES:
        raise InputError(f"{text!r} is not a size; write it like 512, 64KiB or 1.5GB")
    return int(Decimal(match[1]) * _BYTES[match[2].lower()])


def parse_duration(text: str) -> float:
    """Seconds in "30", "250ms", "5m", "2h" or "7d"."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _SECONDS:
        raise InputError(f"{text!r} is not a duration; write it like 250ms, 30s, 5m, 2h or 7d")
    return float(match[1]) * _SECONDS[match[2].lower()]


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


@dataclass(frozen=True, slots=True)
class Capacity:
    """What the whole region may hold, in objects or in bytes."""

    amount: int
    in_bytes: bool = False

    @classmethod
    def parse(cls, text: str) -> "Capacity":
        match = _QUANTITY.fullmatch(text)
        if match and match[2].lower() in _BYTES and (match[2] or "." not in match[1]):
            capacity = cls(parse_size(text), in_bytes=bool(match[2]))
            if capacity.amount > 0:
                return capacity
        raise InputError(
            f"{text!r} is not a capacity; give a positive number of objects (600) "
            "or a size (256MiB)"
        )

    def weight(self, size: int) -> int:
        """The share that one object takes. An empty body weighs 1, which bounds their number."""
        return max(size, 1) if self.in_bytes else 1

    @property
    def unit(self) -> str:
        return "bytes" if self.in_bytes else "objects"

    def describe(self) -> str:
        return format_size(self.amount) if self.in_bytes else f"{self.amount:,} objects"

    def __str__(self) -> str:
        """The exact form, which `parse` reads back."""
        return f"{self.amount}B" if self.in_bytes else str(self.amount)
