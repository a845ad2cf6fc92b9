"""Arrays as stored: little-endian doubles, row after row."""

import numpy as np

from fogcache.policy._features import Vector


def pack(array: Vector) -> bytes:
    return array.astype("<f8").tobytes()


def unpack(data: bytes) -> Vector:
    return np.frombuffer(data, "<f8").astype(np.float64)
