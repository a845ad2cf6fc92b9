"""Whose a request is. Anyone can write a header, so it counts only from those who are trusted."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address

from fogcache._tokens import Tokens
from fogcache._wire import TOKEN_HEADER
from fogcache.fap._exchange import Exchange
from fogcache.fap._metrics import IGNORED_IDENTITIES

_MAX_PROXIES = 10


class Identity:
    def __init__(
        self, header: str, proxies: Sequence[IPv4Network | IPv6Network], tokens: Tokens
    ) -> None:
        self._header = header.lower()
        self._proxies = proxies
        self._tokens = tokens
        self._is_trusted = lru_cache(4096)(self._judge)

    def name(self, exchange: Exchange) -> str:
        """The user header, or else the address of the nearest hop that is no trusted proxy."""
        fields, address = exchange.fields, exchange.address
        named = fields.get(self._header)
        if not self._is_trusted(address):
            if named and TOKEN_HEADER in fields and self._tokens.accepts(fields[TOKEN_HEADER]):
                return named
            IGNORED_IDENTITIES.value += bool(named)
            return address
        if named or "x-forwarded-for" not in fields:
            return named or address
        for hop in reversed(fields["x-forwarded-for"].split(",")[-_MAX_PROXIES:]):
            address = hop.strip()[:64]
            if not self._is_trusted(address):
                break
        return address or exchange.address

    def _judge(self, text: str) -> bool:
        try:
            address = ip_address(text)
        except ValueError:
            return False
        address = getattr(address, "ipv4_mapped", None) or address
        return address.is_loopback or any(address in network for network in self._proxies)
