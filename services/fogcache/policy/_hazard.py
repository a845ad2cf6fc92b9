"""A learned hazard: at each age since an object's last request, the rate at which the next comes.

Ages count requests, in bins that double in width. A small network maps an object's features to a
log rate for each bin. It is trained on recent requests by the likelihood of a piecewise
exponential, in which a request that has not been followed yet counts for as long as it has been
watched. So no label needs the future.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Times = NDArray[np.floating]
Indexes = NDArray[np.intp]

BINS = 24
EDGES = np.concatenate([[0.0], 2.0 ** np.arange(1, BINS + 1)])
SAMPLES = 2**16

_HIDDEN = 32
_BATCH = 256
_RATE = 0.03
_AVERAGING = 0.03
_WIDTHS = np.diff(EDGES).astype(np.float32)
_STARTS = EDGES[:-1].astype(np.float32)
# Until an age has been observed, the rate is taken to fall with it, so `auto` starts out as LRU.
_PRIOR = np.log(0.05 / _WIDTHS**0.7)
# Each bin's output is a blend of its neighbours', so a bin with few events borrows from them.
_NEARNESS = np.exp(-np.abs(np.arange(BINS)[:, None] - np.arange(BINS)) / 3)
_BLEND = (_NEARNESS / _NEARNESS.sum(axis=0)).astype(np.float32)
# For each length, a product with its matrix sums that many bins from each bin onwards.
_AHEAD = np.arange(BINS)[:, None] - np.arange(BINS)
_RUNS = np.array(
    [(_AHEAD >= 0) & (length > _AHEAD) for length in (1, 2, 4, 7, 12, BINS)], np.float32
)


class HazardModel:
    """It predicts with a running average of its weights, which is steadier than the latest."""

    def __init__(self, features: int) -> None:
        self.steps = 0
        self._generator = np.random.default_rng(0)
        self._inputs = features
        first = features * _HIDDEN
        self._weights = np.zeros(first + (_HIDDEN + features) * BINS, dtype=np.float32)
        self._weights[:first] = self._generator.normal(0, features**-0.5, first)
        self._average = self._weights.copy()
        self._moment, self._variance = np.zeros_like(self._weights), np.zeros_like(self._weights)
        self._added = 0
        self._features = np.zeros((SAMPLES, features), dtype=np.float32)
        self._began, self._ended = np.zeros(SAMPLES), np.zeros(SAMPLES)
        self._followed = np.zeros(SAMPLES, dtype=np.float32)

    def state(self) -> NDArray[np.float64]:
        """What it has learned, without its samples. The last number is `steps`."""
        return np.concatenate([self._average, self._variance, [self.steps]], dtype=np.float64)

    def restore(self, state: NDArray[np.float64]) -> None:
        self._average, self._variance = state[:-1].astype(np.float32).reshape(2, -1)
        self._weights, self.steps = self._average.copy(), int(state[-1])

    def watch(self, features: Floats, now: float) -> Indexes:
        """Start a sample for each row, in place of the oldest. Return their serial numbers."""
        serials = np.arange(self._added, self._added + len(features))
        places = serials % SAMPLES
        self._added += len(features)
        self._features[places] = features
        self._began[places], self._ended[places], self._followed[places] = now, np.inf, 0
        return serials

    def close(self, serials: Indexes, times: Times, *, followed: bool) -> None:
        """The objects were requested again at `times`, or else are watched no longer."""
        kept = serials >= max(self._added - SAMPLES, 0)
        places = serials[kept] % SAMPLES
        self._ended[places], self._followed[places] = times[kept], followed

    def train(self, now: float) -> None:
        """One step of Adam, on samples drawn at random."""
        if not self._added:
            return
        places = self._generator.integers(min(self._added, SAMPLES), size=_BATCH)
        features = self._features[places]
        ages = (np.minimum(self._ended[places], now) - self._began[places]).astype(np.float32)
        exposure = np.minimum(np.maximum(ages[:, None] - _STARTS, 0), _WIDTHS)
        inputs, rates = self._forward(self._weights, features)
        error = np.minimum(rates * exposure, 8)  # expected events, less those seen
        last_bins = np.minimum(EDGES.searchsorted(ages) - 1, BINS - 1)
        error[np.arange(_BATCH), last_bins] -= self._followed[places]
        error = error @ _BLEND.T
        _, second = self._layers(self._weights)
        behind = (error @ second[:_HIDDEN].T) * (inputs[:, :_HIDDEN] > 0)
        gradient = np.concatenate([(features.T @ behind).ravel(), (inputs.T @ error).ravel()])

        self.steps += 1
        self._moment += 0.1 * (gradient - self._moment)
        self._variance += max(0.01, 1 / self.steps) * (gradient * gradient - self._variance)
        self._weights -= _RATE * self._moment / (np.sqrt(self._variance) + 1)
        self._average += max(_AVERAGING, 1 / self.steps) * (self._weights - self._average)

    def worth(self, features: Floats) -> Floats:
        """For each row, at each bin's start: the log of the hits expected per unit of time held.

        It assumes the best age at which to give up (a Gittins index), so an object that is due
        later is not let go early.
        """
        rates = self._forward(self._average, features)[1]
        risks = np.minimum(rates * _WIDTHS, 2)  # the cap keeps survival within a float's range
        hits = np.exp(risks - risks.cumsum(axis=1)) * -np.expm1(-risks)
        density = (hits @ _RUNS) / ((hits / rates) @ _RUNS)
        worth: Floats = np.log(density.max(axis=0))
        return worth

    def _layers(self, weights: Floats) -> tuple[Floats, Floats]:
        first = self._inputs * _HIDDEN
        return weights[:first].reshape(-1, _HIDDEN), weights[first:].reshape(-1, BINS)

    def _forward(self, weights: Floats, features: Floats) -> tuple[Floats, Floats]:
        first, second = self._layers(weights)
        inputs = np.concatenate([np.maximum(features @ first, 0), features], axis=1)
        logs = inputs @ second @ _BLEND + _PRIOR
        return inputs, np.exp(np.minimum(np.maximum(logs, -25), 1))
