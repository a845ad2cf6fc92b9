"""The measures of Garg et al.: forecasts scored slot by slot, and a simulated network."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from fogcache._errors import InputError
from fogcache.policy.planning._choosing import Array
from fogcache.policy.planning._forecasts import FORECASTERS, Forecaster
from fogcache.policy.planning._success import Network
from fogload.traces._trace import Trace

LAST_SLOT = "last slot"
METHODS = (*FORECASTERS, LAST_SLOT)
UNSCORED = 10  # the paper's τ

_STATIONS = 400  # of a simulated network, nearest first


@dataclass(frozen=True, slots=True)
class Scores:
    """By scored slot. `observed` is equation 11, and `expected` equation 12.

    The regrets are summed so far, against the fixed profile that was best so far: their mean.
    """

    mse: Array
    observed: Array
    expected: Array
    mse_regret: Array
    asp_regret: Array


def slot_counts(trace: Trace, files: int, slots: int) -> Array:
    """Requests for the lowest ids, or else the most requested objects, in slots of equal time."""
    if all(name.isdecimal() for name in trace.names):
        order = np.array(sorted(range(len(trace.names)), key=lambda n: int(trace.names[n])))
    else:
        order = np.argsort(-np.bincount(trace.objects), kind="stable")
    columns = np.argsort(order)[trace.objects]
    times, columns = trace.times[columns < files], columns[columns < files]
    rows = ((times - times[0]) / max(times[-1] - times[0], 1e-9) * slots).astype(int)
    counts = np.zeros((slots, min(files, len(order))))
    np.add.at(counts, (np.minimum(rows, slots - 1), columns), 1)
    counts = counts[counts.any(axis=1)]
    if len(counts) <= UNSCORED or counts.shape[1] < 2:
        raise InputError(
            f"the study needs two objects and {UNSCORED + 1} slots with requests, and the trace "
            f"gives {counts.shape[1]} and {len(counts)}"
        )
    return counts


def forecasts(method: str, counts: Array) -> Array:
    """For each scored slot, the forecast made from those before it."""
    if method == LAST_SLOT:
        return _profiles(counts)[UNSCORED - 1 : -1]
    forecaster = Forecaster(method)
    memory = np.zeros((forecaster.rows, counts.shape[1]))
    return np.array([forecaster.advance(memory, row) for row in counts])[UNSCORED - 1 : -1]


def score(predicted: Array, counts: Array, network: Network, room: int) -> Scores:
    actual = _profiles(counts)[UNSCORED:]
    slots = np.arange(1, len(actual) + 1)
    means = actual.cumsum(axis=0) / slots[:, None]

    def successes(profiles: Array) -> Array:
        return np.array([network.success(network.optimum(each, room)) for each in profiles])

    planned = successes(predicted)
    ideal, achieved = (actual * successes(actual)).sum(axis=1), (actual * planned).sum(axis=1)
    mse = np.square(predicted - actual).sum(axis=1)
    least_mse = np.square(actual).sum(axis=1).cumsum() - slots * np.square(means).sum(axis=1)
    return Scores(
        mse,
        ideal - achieved,
        ideal - (predicted * planned).sum(axis=1),
        mse.cumsum() - least_mse,
        slots * (means * successes(means)).sum(axis=1) - achieved.cumsum(),
    )


def monte_carlo(network: Network, q: float, trials: int, dice: Generator) -> float:
    """The share of Poisson networks, with Rayleigh fading, whose nearest holder gets through."""
    alpha, successes = network.path_loss, 0
    for start in range(0, trials, 2000):
        shape = min(2000, trials - start), _STATIONS
        squares = dice.exponential(size=shape).cumsum(axis=1) / (math.pi * network.density)
        powers = dice.exponential(size=shape) * squares ** (-alpha / 2)
        holds = dice.random(shape) < q
        signal = powers[np.arange(shape[0]), holds.argmax(axis=1)] * holds.any(axis=1)
        # The stations further out are so many that their mean stands for them.
        beyond = 2 * math.pi * network.density * squares[:, -1] ** (1 - alpha / 2) / (alpha - 2)
        rest = powers.sum(axis=1) - signal + beyond + network.noise
        successes += int((signal >= network.threshold * rest).sum())
    return successes / trials


def _profiles(counts: Array) -> Array:
    profiles: Array = counts / counts.sum(axis=1, keepdims=True)
    return profiles
