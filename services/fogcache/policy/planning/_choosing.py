"""Filling one F-AP's room with the objects that score highest."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indexes = NDArray[np.intp]

_PASSES = 8


def best(scores: Array, weights: Array, room: float) -> Indexes:
    """The highest first, passing over what no longer fits. Ties go to the lower index."""
    order = np.flatnonzero(weights <= room)
    if len(order) > 64 and len(order) > (most := 4 * int(room // weights[order].min())):
        order = order[scores[order] >= np.partition(scores[order], -most)[-most]]
    order = order[np.argsort(-scores[order], kind="stable")]
    chosen = [order[:0]]
    for _ in range(_PASSES):
        if not len(order):
            break
        totals = weights[order].cumsum()
        count = totals.searchsorted(room, "right")
        chosen.append(order[:count])
        room -= totals[count - 1]
        order = order[count:][weights[order[count:]] <= room]
    return np.concatenate(chosen)


def shares(counts: Array) -> Array:
    """Counts as a profile that sums to 1. No counts at all give the uniform one."""
    total = counts.sum()
    return counts / total if total > 0 else np.full(len(counts), 1 / max(len(counts), 1))
