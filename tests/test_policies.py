import json
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogcache._units import Capacity
from fogcache.policy._base import Policy
from fogcache.policy._belady import Belady
from fogcache.policy._layout import lay_out
from fogcache.policy._learned import Jiang, Preference
from fogcache.policy._questions import Answer, Request
from fogcache.policy._queues import Lru
from fogcache.policy._registry import POLICIES
from fogload._simulate import Setup, _standard_lru, simulate
from fogload.traces._detect import read_trace

traces = st.lists(st.sampled_from("abcdefgh"), max_size=80)


def play(policy, keys):
    """A string with + for each hit and - for each miss."""
    outcomes = ""
    for key in keys:
        outcomes += "+" if key in policy else "-"
        policy.hit(key) if key in policy else policy.miss(key, 1)
    return outcomes


@pytest.mark.parametrize(
    ("name", "capacity", "keys", "outcomes"),
    [
        ("fifo", 2, "abacab", "--+---"),
        ("lru", 2, "abacab", "--+-+-"),
        ("lfu", 2, "aabcbca", "-+----+"),
        # The hand spares a, and stays where it is: d goes before a does.
        ("sieve", 3, "abcadefad", "---+---+-"),
        # k leaves the small queue for the ghosts, returns to the main queue, and outlasts a scan.
        ("s3fifo", 10, "abcdefghijklkmnopk", "-" * 17 + "+"),
    ],
)
def test_a_worked_trace(name, capacity, keys, outcomes):
    assert play(POLICIES[name](capacity), keys) == outcomes


def naive(name, capacity, keys):
    held, marks, hand, outcomes = [], {}, 0, ""
    for key in keys:
        outcomes += "+" if key in held else "-"
        if key in held:
            marks[key] += 1
            if name in ("lru", "lfu"):
                held.remove(key)
                held.append(key)
            continue
        if len(held) == capacity:
            if name == "sieve":
                while marks[held[hand]]:
                    marks[held[hand]] = 0
                    hand = (hand + 1) % len(held)
                del held[hand]
                hand = hand if hand < len(held) else 0
            else:
                held.remove(min(held, key=marks.get) if name == "lfu" else held[0])
        held.append(key)
        marks[key] = 0
    return outcomes


@pytest.mark.parametrize("name", ["fifo", "lru", "lfu", "sieve"])
@given(traces, st.integers(1, 6))
def test_agrees_with_a_naive_version(name, keys, capacity):
    assert play(POLICIES[name](capacity), keys) == naive(name, capacity, keys)


@given(st.lists(st.sampled_from("abcde"), max_size=14), st.integers(1, 3))
def test_belady_equals_the_best_of_all_choices(keys, capacity):
    @cache
    def best(index, held):
        if index == len(keys):
            return 0
        if keys[index] in held:
            return 1 + best(index + 1, held)
        grown = held | {keys[index]}
        choices = [grown] if len(grown) <= capacity else [grown - {key} for key in grown]
        return max(best(index + 1, choice) for choice in choices)

    assert play(Belady(capacity, keys), keys).count("+") == best(0, frozenset())


@pytest.mark.parametrize("name", POLICIES)
@given(
    st.lists(st.tuples(st.sampled_from("abcdefgh"), st.integers(1, 25), st.integers(0, 5))),
    st.integers(1, 40),
)
def test_victims_and_removals_keep_the_books_within_capacity(name, steps, capacity):
    policy, held = POLICIES[name](capacity), {}
    for key, weight, roll in steps:
        if hasattr(policy, "hear"):
            policy.hear(Answer({key: roll / 5}, 3) if roll != 1 else None)
        if key in held and roll == 0:
            policy.remove(key)
            del held[key]
        elif key in held:
            policy.hit(key)
        elif (victims := policy.miss(key, weight)) is not None:
            for victim in victims:
                del held[victim]
            held[key] = weight
        assert policy.used == sum(held.values()) <= capacity
        assert {key for key in "abcdefgh" if key in policy} == set(held)


def offer(policy, key, score, weight=1, users=10):
    policy.hear(Answer({key: score}, users))
    return policy.hit(key) if key in policy else policy.miss(key, weight)


@given(st.lists(st.tuples(st.sampled_from("abcdefgh"), st.integers(1, 9))), st.integers(1, 20))
def test_lrus_shortcuts_agree_with_the_policy(requests, capacity):
    keys, weights = [key for key, _ in requests], [weight for _, weight in requests]
    general = Policy.play(Lru(capacity), keys, weights)
    assert Lru(capacity).play(keys, weights) == general
    standard = _standard_lru(capacity)
    halves = standard(keys[:9], []) + standard(keys[9:], [])
    assert halves == Policy.play(Lru(capacity), keys, [1] * len(keys))


def test_jiang_freezes_scores_and_spends_one_user_a_request():
    policy = Jiang(2)
    assert offer(policy, "a", 0.6) == []  # kept at 0.5
    assert offer(policy, "b", 0.55) == []  # kept at 0.45
    offer(policy, "a", 0.99)  # a hit ignores the new prediction: 0.4
    assert offer(policy, "c", 0.39) is None
    assert offer(policy, "c", 0.41) == ["a"]


def test_among_equal_scores_the_first_cached_leaves():
    policy = Preference(2)
    for key in "ba":
        offer(policy, key, 0.5)
    assert offer(policy, "c", 0.5) is None
    assert offer(policy, "c", 0.6) == ["b"]


def test_a_large_object_must_outscore_all_that_it_displaces():
    policy = Preference(10)
    offer(policy, "low", 0.1, 5)
    offer(policy, "high", 0.9, 5)
    assert offer(policy, "large", 0.5, 8) is None
    assert "low" in policy
    assert offer(policy, "large", 0.95, 8) == ["low", "high"]


def test_preference_rescores_everything_in_rotation():
    policy = Preference(5000)
    for key in map(str, range(5000)):
        offer(policy, key, 0.5)
    batch = [Request(0, "u", "k", 1)] * 100
    asked = [policy.ask(batch).rescore for _ in range(6)]
    assert [len(keys) for keys in asked] == [2048, 0, 2048, 0, 904, 0]
    assert len({key for keys in asked for key in keys}) == 5000


@pytest.mark.parametrize("name", ["jiang", "preference"])
@given(traces, st.integers(1, 6))
def test_without_the_predictor_a_learned_policy_is_lru(name, keys, capacity):
    assert play(POLICIES[name](capacity), keys) == naive("lru", capacity, keys)


@given(st.text(), st.integers(0, 10**7), st.sets(st.sampled_from("abcde"), min_size=1))
def test_pieces_tile_the_object_evenly(key, size, faps):
    pieces = lay_out(key, size, faps, 0)
    assert [piece.start for piece in pieces] == [0] + [piece.stop for piece in pieces[:-1]]
    assert pieces[-1].stop == size
    assert len({piece.fap for piece in pieces}) == max(min(len(faps), size), 1)
    lengths = [piece.stop - piece.start for piece in pieces]
    assert max(lengths) - min(lengths) <= 1


def test_small_objects_spread_out_and_move_only_when_their_owner_leaves():
    keys = [f"/{number}" for number in range(900)]
    before = [lay_out(key, 10, "abc", 100)[0].fap for key in keys]
    after = [lay_out(key, 10, "ab", 100)[0].fap for key in keys]
    assert all(250 < before.count(fap) < 350 for fap in "abc")
    assert all(old == new for old, new in zip(before, after, strict=True) if old != "c")


@pytest.fixture(scope="module")
def films(movielens):
    return read_trace(movielens)


@pytest.mark.parametrize("name", ["fifo", "lru", "lfu", "sieve", "s3fifo", "belady"])
def test_matches_libcachesim_on_movielens(shared, films, name):
    cells = json.loads((shared / "reference" / "peer_hit_ratios.json").read_text())["cells"]
    cells = [cell for cell in cells if cell["trace"] == "movielens-2016"]
    assert len(cells) == 3
    for cell in cells:
        result = simulate(films, name, Capacity(cell["capacity"]), Setup(0.5))
        assert result.requests == cell["requests"]
        assert round(result.hit_ratio, 5) == (cell["hit_ratio"] | cell)[name]


@pytest.mark.slow
def test_preference_beats_s3fifo_on_movielens(films):
    assert simulate(films, "preference", Capacity(600), Setup(0.5)).hit_ratio >= 0.52
