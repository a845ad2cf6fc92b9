"""One input, unpacked and decoded as it is read, with its first lines on show for detection."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import IO, Any

import zstandard

from fogcache._tables import decode_lines, encoding_of

# What reading a damaged or a cut-off file raises.
DAMAGE = (EOFError, OSError, lzma.LZMAError, zlib.error, zstandard.ZstdError)

_SAMPLE_BYTES, _SAMPLE_LINES = 4096, 60


def _zstd_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """zstandard's own readers end a cut-off file in silence."""
    frame = None
    while data := stream.read(2**16):
        while data:
            frame = frame or zstandard.ZstdDecompressor(max_window_size=2**31).decompressobj()
            yield frame.decompress(data)
            data, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    if frame:
        raise EOFError("the file ends within a compressed frame")


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"BZh91AY": bz2.open,
    b"\x28\xb5\x2f\xfd": lambda stream: io.BufferedReader(_Chunks(_zstd_chunks(stream))),
}


def _peek(stream: IO[bytes]) -> tuple[bytes, IO[bytes]]:
    """A pipe cannot be wound back, so what was read is put in front again."""
    start = stream.read(_SAMPLE_BYTES)
    return start, io.BufferedReader(_Chunks(chain([start], iter(lambda: stream.read(2**16), b""))))


class Source:
    """`sample` holds the first lines that are not blank. For a binary input it is None."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.name = name
        self.start, self.stream = _peek(stream)
        for magic, unpack in _UNPACKERS.items():
            if self.start.startswith(magic):
                self.start, self.stream = _peek(unpack(self.stream))
        self.sample: list[str] | None = None
        self.lines: Iterator[str] = iter(())
        if encoding := encoding_of(self.start):
            lines = decode_lines(self.stream, encoding)
            first = list(islice(lines, _SAMPLE_LINES))
            self.sample = [text for line in first if (text := line.strip())]
            self.lines = chain(first, lines)

    def mostly(self, fits: Callable[[str], object]) -> bool:
        """Whether most of the sample fits. A title or a few bad lines do not hide a format."""
        return bool(self.sample) and 2 * sum(bool(fits(line)) for line in self.sample or ()) >= len(
            self.sample or ()
        )

    def numbered(self) -> Iterator[tuple[int, str]]:
        return (
            (number, text) for number, line in enumerate(self.lines, 1) if (text := line.strip())
        )
