"""Garg et al. (2020), sections IV and V: next slot's popularity, from the slots so far.

A history has one row a slot, the oldest first, and one column an object. An object that is new
to the library has zeros in its past.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, nnls

from fogcache.policy.planning._choosing import Array, shares

FORECASTERS = ("ppm", "gpm", "ftl", "forel", "ar", "mean")

_RIDGE = 1e-10
_MAX_PENALTY = 1e6
_MAX_ROUNDS, _ADDED = 50, 16


@dataclass(frozen=True, slots=True)
class Forecaster:
    """`order` is the paper's d, `window` its τ, and `forgetting` its a."""

    name: str
    order: int = 4
    window: int = 10
    forgetting: float = 1.0

    @property
    def rows(self) -> int:
        """Of the memory that `advance` needs, which starts as zeros."""
        return 1 if self.name in ("ftl", "forel") else self.window

    def advance(self, memory: Array, counts: Array) -> Array:
        """Take a slot's request counts into `memory`, and return the next slot's profile."""
        if self.name == "ftl":  # equation 32
            memory[0] = self.forgetting * memory[0] + shares(counts)
            return shares(memory[0])
        if self.name == "forel":  # equation 39, which Algorithm 3 does not compute
            memory[0] = self.forgetting * memory[0] + np.sqrt(shares(counts))
            return shares(memory[0] ** 2)
        memory[:-1], memory[-1] = memory[1:], counts
        asked, forecast = np.flatnonzero(memory.any(axis=0)), np.zeros(len(counts))
        history = memory[:, asked][memory.any(axis=1)]
        if len(history) < 2:
            return shares(counts)
        order = min(self.order, len(history) - 1)
        if self.name == "ar":
            forecast[asked] = _autoregress(history, order)
            return shares(forecast if forecast.any() else counts)
        history /= history.sum(axis=1, keepdims=True)
        if self.name == "mean":
            forecast[asked] = history.mean(axis=0)
        else:
            forecast[asked] = _MODELS[self.name](history, order)[1]
        return shares(forecast)


def ppm(history: Array, order: int) -> tuple[Array, Array]:
    """The coefficients of problem 23, the newest slot's first, and the forecast."""
    gram, moments, latest = _regression(history, order)
    first = np.eye(order)[0]
    free = np.eye(order)[:, 1:] - first[:, None]  # first + free·x sums to 1, whatever x is
    x = _constrained(
        free.T @ gram @ free, free.T @ (moments - gram[0]), latest @ free, -latest[:, 0]
    )
    coefficients = first + free @ x
    return coefficients, np.maximum(latest @ coefficients, 0)


def gpm(history: Array, order: int) -> tuple[Array, Array]:
    """The same for problem 29, on square roots. A penalty on the norm keeps that within 1."""
    gram, moments, latest = _regression(np.sqrt(history), order)
    squares, zeros = latest.T @ latest, np.zeros(len(latest))

    def solve(penalty: float) -> Array:
        return _constrained(gram + penalty * squares, moments, latest, zeros)

    def excess(penalty: float) -> float:
        coefficients = solve(penalty)
        return float(coefficients @ squares @ coefficients - 1)

    penalty = 0.0
    if excess(penalty) > 0:
        penalty = 1.0
        while excess(penalty) > 0 and penalty < _MAX_PENALTY:
            penalty *= 4
        if penalty < _MAX_PENALTY:
            penalty = brentq(excess, 0, penalty, xtol=1e-12, disp=False)
    coefficients = solve(penalty)
    forecast = np.maximum(latest @ coefficients, 0) ** 2
    return coefficients, shares(forecast) if forecast.sum() > _RIDGE else history[-1]


_MODELS: dict[str, Callable[[Array, int], tuple[Array, Array]]] = {"ppm": ppm, "gpm": gpm}


def _autoregress(counts: Array, order: int) -> Array:
    """OP-AR: least squares on log(1 + count), with one set of coefficients for all objects."""
    gram, moments, latest = _regression(np.log1p(counts), order)
    coefficients = np.linalg.lstsq(gram, moments, rcond=1e-10)[0]
    forecast: Array = np.expm1(np.clip(latest @ coefficients, 0, 50))
    return forecast


def _regression(history: Array, order: int) -> tuple[Array, Array, Array]:
    """The normal equations of each slot on the `order` before it, and the latest slots."""
    products, slots = history @ history.T, np.arange(order, len(history))
    lags = slots[:, None] - 1 - np.arange(order)
    gram = products[lags[:, :, None], lags[:, None, :]].sum(axis=0)
    moments = products[lags, slots[:, None]].sum(axis=0)
    return gram, moments, history[::-1][:order].T


def _constrained(gram: Array, moments: Array, rows: Array, floors: Array) -> Array:
    """Least squares with rows·x ≥ floors, by least-distance programming (Lawson and Hanson).

    Algorithm 4 is not used: it has one unknown an object, and inverts a matrix of rank d.
    """
    if not len(moments):
        return moments
    unmix = np.linalg.inv(np.linalg.cholesky(gram + _RIDGE * np.eye(len(gram)))).T
    free: Array = unmix @ (unmix.T @ moments)
    solution, active = free, np.zeros(0, dtype=np.intp)
    # Of one constraint an object, only a few bind. The most violated are added until none is.
    for _ in range(_MAX_ROUNDS):
        shortfalls = floors - rows @ solution
        shortfalls[active] = 0
        violated = np.flatnonzero(shortfalls > 1e-13)
        if not len(violated):
            break
        depths = shortfalls[violated] / np.linalg.norm(rows[violated], axis=1)
        active = np.concatenate([active, violated[np.argsort(-depths)[:_ADDED]]])
        system = np.vstack([(rows[active] @ unmix).T, floors[active] - rows[active] @ free])
        system, target = system / np.linalg.norm(system, axis=0), np.eye(len(system))[-1]
        residual = system @ nnls(system, target, maxiter=1000)[0] - target
        if abs(residual[-1]) < 1e-14:  # too ill-conditioned; zero is feasible in both problems
            return np.zeros(len(moments))
        solution = free - unmix @ residual[:-1] / residual[-1]
    return solution
