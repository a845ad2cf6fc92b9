"""Header fields, and what a proxy must not forward. Names are in lower case throughout."""

from collections.abc import Collection, Iterable, Mapping

# Lines, in order, as they are sent.
Headers = list[tuple[str, str]]
# Each field's lines as one value (RFC 9110 section 5.3), as the rules read them.
Fields = Mapping[str, str]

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
    return [
        (name.decode("latin-1").lower(), value.decode("latin-1").strip(" \t"))
        for name, value in raw
    ]


def encode(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]


def combine(headers: Headers) -> dict[str, str]:
    fields = dict(headers)
    if len(fields) < len(headers):
        lines: dict[str, list[str]] = {}
        for name, value in headers:
            lines.setdefault(name, []).append(value)
        fields = {name: ", ".join(values) for name, values in lines.items()}
    return fields


def names_in(value: str) -> list[str]:
    """The members of a value that lists fields' names."""
    return [name for member in value.split(",") if (name := member.strip().lower())]


def without(headers: Headers, names: Collection[str]) -> Headers:
    return [line for line in headers if line[0] not in names]


def end_to_end(headers: Headers) -> Headers:
    named = [name for field, value in headers if field == "connection" for name in names_in(value)]
    return without(headers, _HOP_BY_HOP.union(named) if named else _HOP_BY_HOP)
