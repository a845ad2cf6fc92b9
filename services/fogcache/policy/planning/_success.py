"""Garg et al. (2020), section III: the average success probability (ASP), and its maximum."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import quad_vec
from scipy.optimize import brentq
from scipy.special import hyp2f1

from fogcache.policy.planning._choosing import Array, best

_GRID = np.linspace(0, 1, 2049)
_NEARLY = 1e-12


@dataclass(frozen=True)
class Network:
    """Stations at random, of which the nearest that holds a file serves it.

    `threshold` is the SINR s0 that a transmission needs, `path_loss` is α and `noise` is σ²/P.
    """

    threshold: float = 1.0
    path_loss: float = 3.5
    density: float = 200.0
    noise: float = 0.0

    @cached_property
    def constants(self) -> tuple[float, float, float]:
        """A, B and C of Theorem 1. A's integral starts at 1/s0, as in the paper's appendix."""
        delta, s0, c = 2 / self.path_loss, self.threshold, math.pi * self.density
        a = c * delta / (1 - delta) * s0 * float(hyp2f1(1, 1 - delta, 2 - delta, -s0))
        return a, c * s0**delta * math.pi * delta / math.sin(math.pi * delta), c

    def success(self, q: Array) -> Array:
        """g(q): the chance of receiving a file that each station holds with probability q."""
        a, b, c = self.constants
        return q * c * self._integral(q, 0) if self.noise else q * c / (b + q * (a + c - b))

    def average_success(self, popularity: Array, q: Array) -> float:
        return float(popularity @ self.success(q))

    def optimum(self, popularity: Array, room: float, weights: Array | None = None) -> Array:
        """The caching probabilities that maximise the ASP, with Σ weight·q = room.

        Each q makes popularity·g'(q) equal to price·weight, within [0, 1], so only the price has
        to be searched for. Without noise that is Theorem 3, with the right sets.
        """
        q = np.zeros(len(popularity))
        wanted = np.flatnonzero(popularity > 0)
        weights = np.ones(len(wanted)) if weights is None else weights[wanted]
        if weights.sum() <= room:
            q[wanted] = 1
        elif room > 0:
            roots = np.sqrt(popularity[wanted] / weights)
            low, high = self._stiffness[[0, -1]]

            def excess(log_scale: float) -> float:
                return float(weights @ self._invert(roots * math.exp(log_scale)) - room)

            ends = math.log(low / roots.max()) - 1, math.log(high / roots.min()) + 1
            q[wanted] = self._invert(roots * math.exp(brentq(excess, *ends, xtol=1e-14)))
        return q

    def _invert(self, stiffness: Array) -> Array:
        if self.noise:
            return np.interp(stiffness, self._stiffness, _GRID)
        low, high = self._stiffness[[0, -1]]
        q: Array = np.clip((stiffness - low) / (high - low), 0, 1)
        return q

    @cached_property
    def _stiffness(self) -> Array:
        """1/√g'(q) on the grid. It rises with q: in a straight line, if there is no noise."""
        a, b, c = self.constants
        if not self.noise:
            return (b + _GRID * (a + c - b)) / math.sqrt(b * c)
        slopes = c * (self._integral(_GRID, 0) - _GRID * (a + c - b) * self._integral(_GRID, 1))
        return np.maximum.accumulate(slopes**-0.5)

    def _integral(self, q: Array, power: int) -> Array:
        """Of x^power times Theorem 1's integrand, over x = r²."""
        a, b, c = self.constants
        rate, noise, half = b + q * (a + c - b), self.threshold * self.noise, self.path_loss / 2
        unit = 1 / (b + noise ** (1 / half))  # where the integrand has fallen by about 1/e
        total, _ = quad_vec(
            lambda x: x**power * np.exp(-rate * x * unit - noise * (x * unit) ** half),
            0,
            60,
            epsrel=1e-12,
        )
        return np.asarray(total * unit ** (power + 1), dtype=np.float64)


def place(q: Array, lots: Array, weights: Array, room: float) -> np.ndarray:
    """One station's objects: as many as fit, each with a chance close to its q.

    It is Pareto order sampling. `lots` are uniform on [0, 1) and stay the same from slot to slot,
    so an object comes or goes only when its q moves past its lot.
    """
    q, lots = np.clip(q, _NEARLY, 1 - _NEARLY), np.clip(lots, 1e-4, 1 - 1e-4)
    return best(q * (1 - lots) / ((1 - q) * lots), weights, room)
