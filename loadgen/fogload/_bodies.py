"""Test objects. A URL alone fixes the bytes, so the origin needs no trace to serve one."""

from collections.abc import Iterator
from hashlib import blake2b, shake_128
from urllib.parse import quote

DEFAULT_SIZE = 16 * 1024
CONTENT_TYPE = "application/octet-stream"
_BLOCK = 64 * 1024


def url_for(key: str, size: int) -> str:
    """A trace's name for a content, as a URL. Different names give different URLs."""
    if not key.startswith("/"):
        return f"/item?id={quote(key, safe='')}&bytes={size}"
    path, has_query, query = key.partition("?")
    return f"{quote(path)}?{f'q={quote(query)}&' if has_query else ''}bytes={size}"


def etag(url: str, size: int) -> str:
    return f'"{blake2b(_seed(url), digest_size=8).hexdigest()}-{size:x}"'


def blocks(url: str, start: int, stop: int) -> Iterator[bytes]:
    """The bytes from `start` to `stop`. No two blocks are alike, so a misplaced piece shows."""
    for base in range(start - start % _BLOCK, stop, _BLOCK):
        block = shake_128(b"%d %b" % (base, _seed(url))).digest(min(stop - base, _BLOCK))
        yield block[max(start - base, 0) :]


def body(url: str, start: int, stop: int) -> bytes:
    return b"".join(blocks(url, start, stop))


def _seed(url: str) -> bytes:
    return url.encode(errors="surrogateescape")
