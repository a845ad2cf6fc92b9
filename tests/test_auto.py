"""`auto`, its prefetching and the shadows, on synthetic traffic whose best answer is known."""

import json
import random

import numpy as np
import pytest

from fogcache._units import Capacity
from fogcache.policy import _history, _shadows
from fogcache.policy._auto import Auto
from fogcache.policy._base import Policy
from fogcache.policy._queues import Lru
from fogcache.policy._registry import Aims, make_shadows
from fogload._simulate import Setup, simulate
from fogload.traces._detect import read_trace


def zipf(count, objects, seed=1):
    weights = 1 / np.arange(1, objects + 1) ** 0.8
    return np.random.default_rng(seed).choice(objects, count, p=weights / weights.sum()).tolist()


def late_hits(policy, keys, weights=None):
    hits = policy.play(keys, weights or [1] * len(keys))
    return np.frombuffer(hits, bool)[len(keys) // 2 :]


def test_playing_a_run_equals_serving_one_request_at_a_time():
    keys, weights = zipf(3000, 1000), [1] * 3000
    assert Auto(200).play(keys, weights) == Policy.play(Auto(200), keys, weights)


def test_it_nears_the_best_fixed_set_when_popularity_is_steady():
    keys = zipf(30_000, 5000)
    best = np.mean(np.array(keys) < 500)
    assert late_hits(Auto(500), keys).mean() > best - 0.04 > late_hits(Lru(500), keys).mean()


def test_it_keeps_part_of_a_loop_that_lru_keeps_none_of():
    keys = list(range(1000)) * 20
    assert late_hits(Auto(500), keys).mean() > 0.4
    assert late_hits(Lru(500), keys).mean() == 0


def test_it_follows_recency_when_only_that_matters():
    chooser = random.Random(1)
    keys = [number // 3 - int(chooser.expovariate(1 / 100)) for number in range(30_000)]
    assert late_hits(Auto(400), keys).mean() > late_hits(Lru(400), keys).mean() - 0.005


def test_the_objective_chooses_between_objects_and_bytes():
    keys = zipf(12_000, 3000)
    sizes = np.random.default_rng(2).choice([100, 1000], 3000)[keys]
    for_objects, for_bytes = (
        late_hits(Auto(200_000, by_bytes=by_bytes), keys, sizes.tolist())
        for by_bytes in (False, True)
    )
    assert for_objects.sum() > 1.05 * for_bytes.sum()
    assert sizes[6000:] @ for_bytes > 1.05 * sizes[6000:] @ for_objects


def test_its_memory_is_bounded_under_a_flood_of_new_keys(monkeypatch):
    monkeypatch.setattr(_history, "_MIN_ROWS", 1000)
    policy = Auto(400)
    keys = [number if number % 2 else number % 200 for number in range(40_000)]
    assert late_hits(policy, keys).mean() > 0.49
    assert len(policy._history.keys) < 12 * 400 + 100


def test_it_beats_the_best_peer_on_a_real_web_trace(shared):
    cells = json.loads((shared / "reference" / "peer_hit_ratios.json").read_text())["cells"]
    [cell] = [each for each in cells if "web07" in each["trace"] and each["capacity"] == 200]
    result = simulate(
        read_trace(shared / "traces" / cell["trace"]), "auto", Capacity(200), Setup(0.5)
    )
    assert result.hit_ratio > cell["hit_ratio"][cell["best"]] + 0.01


def visits(tmp_path, delay, loyalty):
    """Each visitor asks for one of 60 pages, and `delay` later for its picture or another's."""
    chooser, lines = random.Random(1), ["time,user,url"]
    for number in range(1200):
        page = chooser.randrange(60)
        picture = page if chooser.random() < loyalty else chooser.randrange(60)
        lines += [
            f"{number * 10},u{number},/page/{page}",
            f"{number * 10 + delay},u{number},/pic/{picture}",
        ]
    (tmp_path / "trace").write_text("\n".join(lines))
    return read_trace(tmp_path / "trace")


def prefetching(trace, budget=1.0):
    return simulate(
        trace, "auto", Capacity(10), Setup(0.5, aims=Aims(prefetch=True, budget=budget))
    )


def test_prefetch_pays_where_requests_follow_one_another_and_keeps_its_budget(tmp_path):
    trace = visits(tmp_path, delay=2, loyalty=0.9)
    result = prefetching(trace)
    assert result.hit_ratio > 0.45
    assert result.origin_fetches == result.requests - result.hits + result.prefetches
    assert 0 < result.wasted_bytes < 0.2 * result.prefetched_bytes
    assert 0 < prefetching(trace, budget=0.1).prefetches <= 0.1 * result.requests + 10


@pytest.mark.parametrize(("delay", "loyalty"), [(0.5, 1.0), (2, 0.0)])
def test_prefetch_stays_quiet_where_it_is_too_late_or_has_nothing_to_go_by(
    tmp_path, delay, loyalty
):
    result = prefetching(visits(tmp_path, delay, loyalty))
    assert result.prefetches < 0.01 * result.requests


def test_a_prefetch_is_no_hit_within_its_own_second(tmp_path):
    """The picture follows its page by two seconds while that is learned, and then at once."""
    trace = visits(tmp_path, delay=2, loyalty=1.0)
    trace.times[1201::2] -= 2
    result = prefetching(trace)
    assert result.prefetches > 100
    assert result.hit_ratio < 0.15


@pytest.mark.parametrize("limit", [10_000, 250])
def test_shadows_equal_the_real_policy_and_stay_close_when_sampled(monkeypatch, limit):
    monkeypatch.setattr(_shadows, "_MAX_KEYS", limit)
    keys = [f"/{number}" for number in np.random.default_rng(1).integers(4000, size=30_000)]
    shadows = make_shadows("lru", Capacity(1000), Aims())
    for key in keys:
        shadows.observe(key, 1, live_hit=False)
    for scale in (0.5, 1, 2):
        real = sum(Lru(int(1000 * scale)).play(keys, [1] * len(keys))) / len(keys)
        assert shadows.hits["lru", scale] / shadows.requests == pytest.approx(
            real, abs=0.04 * (limit < 1000)
        )
    assert (shadows.requests < len(keys) / 3) == (limit < 1000)
