"""Research traces: rating lists, LRB's text, one id a line, and libCacheSim's oracleGeneral."""

import re

import numpy as np

from fogcache._errors import InputError
from fogcache._tables import Row
from fogload.traces._collector import Collector
from fogload.traces._source import Source

# MovieLens 1M and MovieTweetings, then MovieLens 100k.
_RATING = re.compile(r"(?P<user>[^:\s]+)::(?P<key>[^:\s]+)::[\d.]+::(?P<time>\d+)")
_OLD_RATING = re.compile(r"(?P<user>\d+)\t(?P<key>\d+)\t[1-5]\t(?P<time>\d{9,10})")
_LRB = re.compile(r"(?P<time>\d+(?:\.\d+)?)\s+(?P<key>\S+)\s+(?P<size>\d+)(?:\s+\d+)*")
_ID = re.compile(r"[^\s,;|]+|(?:https?:/)?/\S*")
_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def rating(line: str) -> Row | None:
    match = _RATING.fullmatch(line) or _OLD_RATING.fullmatch(line)
    return match.groupdict() if match else None


def lrb(line: str) -> Row | None:
    return match.groupdict() if (match := _LRB.fullmatch(line)) else None


def bare_id(line: str) -> Row | None:
    return {"key": line} if _ID.fullmatch(line) else None


def read_oracle_general(source: Source, collector: Collector) -> None:
    """A record also tells of its object's next request. That only serves to check the format."""
    data = bytearray()
    while chunk := source.stream.read(2**18):
        data += chunk
    records = np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)
    following = records["next"][:1000]
    plausible = (following >= -1) & ((following < 2**40) | (following == 2**63 - 1))
    if not len(records) or not plausible.all():
        raise InputError(f"{source.name} is binary, but not an oracleGeneral trace")
    if extra := len(data) % _RECORD.itemsize:
        collector.notes.append(
            f"left out the last {extra} bytes of {source.name}: a record is cut off"
        )
    collector.extend(records["time"], records["id"], records["size"])
