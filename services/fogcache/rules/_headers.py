"""Header fields as lists of pairs with lower-case names, and what a proxy must not forward."""

from collections.abc import Collection, Iterable

Headers = list[tuple[str, str]]

# RFC 9110 section 7.6.1, and the fields that belong to the client's own proxy (section 11.7).
_HOP_BY_HOP = frozenset(
    {
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authentication-info",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    }
)


def decode(raw: Iterable[tuple[bytes, bytes]]) -> Headers:
    """Latin-1 maps each byte to one character, so every value survives `encode`."""
    return [(name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in raw]


def encode(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]


def combined(headers: Headers, name: str) -> str | None:
    """All lines of a field as one value (RFC 9110 section 5.3), or None if it is absent."""
    values = [value for each, value in headers if each == name]
    return ", ".join(values) if values else None


def tokens(headers: Headers, name: str) -> list[str]:
    """The members of a field that lists other fields' names."""
    members = (combined(headers, name) or "").split(",")
    return [token for member in members if (token := member.strip().lower())]


def without(headers: Headers, names: Collection[str]) -> Headers:
    return [field for field in headers if field[0] not in names]


def end_to_end(headers: Headers) -> Headers:
    return without(headers, _HOP_BY_HOP.union(tokens(headers, "connection")))
