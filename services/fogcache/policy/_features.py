"""Content features: named values in [0, 1], hashed into a vector of fixed length.

Stored models depend on `HASHED`, on the hash and on the order of the last three dimensions. A
change to any of them is a new format version.
"""

import re
import zlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Features = dict[str, float]
Vector = NDArray[np.float64]

HASHED = 64
INTERCEPT = HASHED
POPULARITY = HASHED + 1
SEEN = HASHED + 2
DIMENSION = HASHED + 3

MAX_FEATURES = 64
MAX_NAME = 100
_PATH_DEPTH = 3
_SEPARATOR = re.compile(r"[,|]")


def parse_features(text: str) -> Features:
    """Read "comedy, drama, rating=0.8". A value outside [0, 1] is part of the name: "year=1995"."""
    features: Features = {}
    for item in _SEPARATOR.split(text):
        name, _, value = (part.strip() for part in item.rpartition("="))
        try:
            weight = float(value)
        except ValueError:
            weight = -1.0
        if not (name and 0 <= weight <= 1):
            name, weight = item.strip(), 1.0
        if name and len(features) < MAX_FEATURES:
            features[name[:MAX_NAME]] = weight
    return features


def url_features(key: str, content_type: str, size: int) -> Features:
    """What can be told without the origin's help: folders, extension, media type, size class."""
    *folders, name = key.partition("?")[0].split("/")
    names = [
        "folder:" + "/".join(folders[: depth + 1])
        for depth in range(1, min(len(folders), _PATH_DEPTH + 1))
    ]
    if "." in name:
        names.append("extension:" + name.rpartition(".")[2])
    names.append("type:" + content_type.partition(";")[0].strip())
    names.append(f"size:{size.bit_length() // 2}")
    return {name[:MAX_NAME]: 1.0 for name in names}


def vectorise(features: Features) -> Vector:
    """The x of equation 4. Equal features share one read-only array."""
    return _vectorise(tuple(features.items()))


@lru_cache(maxsize=8192)
def _vectorise(features: tuple[tuple[str, float], ...]) -> Vector:
    vector = np.zeros(DIMENSION)
    for name, value in features:
        bucket = zlib.crc32(name.casefold().encode(errors="replace")) % HASHED
        vector[bucket] = max(vector[bucket], value)
    vector.flags.writeable = False
    return vector
