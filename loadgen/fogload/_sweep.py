"""Runs many simulations of one trace, on all cores."""

import math
import multiprocessing
import os
import signal
from collections.abc import Sequence

import numpy as np

from fogcache._errors import FogError
from fogcache._units import Capacity
from fogcache.policy._registry import BELADY, is_learned
from fogload._progress import progress
from fogload._results import Result
from fogload._simulate import Advance, Setup, simulate
from fogload.traces._trace import Trace

Cell = tuple[str, Capacity]

_DEFAULT_SHARES = (0.01, 0.03, 0.1, 0.3)
_LADDER_STEP = 2**0.25
_RUNGS_AT_ONCE = 4
# Forked workers inherit it, so the trace is never copied.
_work: tuple[Trace, Setup, Advance]


def default_capacities(trace: Trace) -> list[Capacity]:
    """Shares of all the objects: in bytes where the trace gives sizes."""
    in_bytes = trace.has_sizes and bool(trace.sizes.any())
    total = int(trace.sizes.sum()) if in_bytes else len(trace.names)
    amounts = set()
    for amount in (max(total * share, 1) for share in _DEFAULT_SHARES):
        unit = 1024 ** int(math.log(amount, 1024)) if in_bytes else 1
        amounts.add(int(float(f"{amount / unit:.2g}") * unit))  # a round figure
    return [Capacity(amount, in_bytes) for amount in sorted(amounts)]


def sweep(
    trace: Trace, cells: Sequence[Cell], setup: Setup, label: str = "simulating"
) -> list[Result]:
    global _work
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    with progress(label, len(trace) * len(cells)) as advance:
        if min(cores, len(cells)) <= 1:
            return [simulate(trace, *cell, setup, advance) for cell in cells]
        context = multiprocessing.get_context("fork")
        done, shown = context.Value("q", 0), 0

        def count(requests: int) -> None:
            with done.get_lock():
                done.value += requests

        _work = trace, setup, count
        slowest_first = sorted(set(cells), key=lambda cell: not is_learned(cell[0]))
        with context.Pool(min(cores, len(cells)), _leave_signals_to_the_parent) as pool:
            pending = pool.map_async(_simulate_cell, slowest_first, chunksize=1)
            workers = multiprocessing.active_children()
            while not pending.ready():
                if not all(worker.is_alive() for worker in workers):  # the pool would wait for ever
                    raise FogError("a simulation was killed, perhaps for lack of memory")
                pending.wait(0.1)
                advance(done.value - shown)
                shown = done.value
            results = dict(zip(slowest_first, pending.get(), strict=True))
    return [results[cell] for cell in cells]


def match_with_lru(trace: Trace, results: list[Result], setup: Setup) -> None:
    """Find the capacity at which LRU would hit as often, by interpolation between steps of 19%."""
    for capacity in dict.fromkeys(result.capacity for result in results):
        rivals = [r for r in results if r.capacity == capacity and r.policy not in ("lru", BELADY)]
        everything = (
            int(np.maximum(trace.sizes, 1).sum()) if capacity.in_bytes else len(trace.names)
        )
        curve: dict[int, int] = {}
        # Only a lead is sized: a policy that trails LRU saves nothing.
        while rivals and (
            not curve
            or (max(curve) < everything and curve[max(curve)] < max(r.hits for r in rivals))
        ):
            rungs = range(len(curve), len(curve) + _RUNGS_AT_ONCE)
            amounts = [round(capacity.amount * _LADDER_STEP**rung) + rung for rung in rungs]
            cells = [("lru", Capacity(amount, capacity.in_bytes)) for amount in amounts]
            curve |= {r.capacity.amount: r.hits for r in sweep(trace, cells, setup, "sizing LRU")}
        hits = np.maximum.accumulate(list(curve.values()) or [0])
        for result in rivals:
            if hits[0] < result.hits <= hits[-1]:
                above = int(hits.searchsorted(result.hits))
                pair = slice(above - 1, above + 1)
                amount = np.interp(result.hits, hits[pair], list(curve)[pair])
                result.lru_needs = Capacity(round(float(amount)), capacity.in_bytes)


def _simulate_cell(cell: Cell) -> Result:
    trace, setup, count = _work
    return simulate(trace, *cell, setup, count)


def _leave_signals_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
