"""The three papers' mathematics, against independent solvers and naive references."""

import json
from itertools import combinations

import numpy as np
import pytest

from fogcache._errors import InputError
from fogcache.policy.planning import _agents
from fogcache.policy.planning._choosing import best
from fogcache.policy.planning._forecasts import FORECASTERS, Forecaster, gpm, ppm
from fogcache.policy.planning._game import Player, play_alone
from fogcache.policy.planning._success import Network, place
from fogload.studies import _q_runs, _transfer_runs
from fogload.studies._garg_runs import monte_carlo


def reference(shared, name):
    return json.loads((shared / "reference" / f"{name}_reference.json").read_text())


def test_constants_probabilities_and_asp_agree_with_the_reference(shared):
    expected = reference(shared, "asp")
    tolerance = expected["tolerances"]
    for case in expected["cases"]:
        network = Network(case["s0"], case["alpha"], case["density"], case["noise"])
        popularity = np.array(case["popularity"])
        q = network.optimum(popularity, case["L"])
        assert network.constants == pytest.approx(
            [case[name] for name in "ABC"], rel=tolerance["constants_rel"]
        )
        assert q == pytest.approx(case["q"], abs=tolerance["q_abs"]), case["name"]
        success = network.average_success(popularity, q)
        assert success == pytest.approx(case["ASP"], abs=tolerance["ASP_abs"]), case["name"]


@pytest.mark.parametrize(("threshold", "noise"), [(0.1, 0), (3, 0), (0.1, 20)])
def test_success_probability_agrees_with_a_monte_carlo_network(threshold, noise):
    network = Network(threshold, 4, 1, noise)
    measured = monte_carlo(network, 0.5, 10_000, np.random.default_rng(1))
    assert measured == pytest.approx(network.success(np.array([0.5]))[0], abs=0.015)


def test_forecasts_agree_with_the_reference(shared):
    expected = reference(shared, "forecast")
    tolerance = expected["tolerances"]
    for case in expected["cases"]:
        history, order = np.array(case["history"]), case["d"]
        coefficients, _ = {"ppm": ppm, "gpm": gpm}[case["model"]](history, order)
        assert coefficients == pytest.approx(
            case["coefficients"], abs=tolerance["coefficients_abs"]
        )
        rows = np.sqrt(history) if case["model"] == "gpm" else history
        residuals = [
            rows[t] - coefficients @ rows[t - order : t][::-1] for t in range(order, len(rows))
        ]
        objective = np.square(residuals).sum()
        assert objective == pytest.approx(case["objective"], abs=tolerance["objective_abs"])

        forecaster = Forecaster(case["model"], order, case["tau"])
        memory = np.zeros((forecaster.rows, history.shape[1]))
        forecasts = [forecaster.advance(memory, np.array(row, float)) for row in case["counts"]]
        assert forecasts[-1] == pytest.approx(case["prediction"], abs=tolerance["prediction_abs"])


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_forecast_is_a_profile_on_sparse_repeated_and_growing_histories(name):
    dice, forecaster = np.random.default_rng(2), Forecaster(name)
    memory, counts = np.zeros((forecaster.rows, 1)), np.ones(1)
    for slot in range(120):
        if slot % 20 < 8:  # and then the same slot, again and again
            memory = np.pad(memory, ((0, 0), (0, 1)))
            counts = dice.poisson(0.3, memory.shape[1]).astype(float)
            counts[-1] += 1
        forecast = forecaster.advance(memory, counts)
        assert forecast.min() >= 0
        assert forecast.sum() == pytest.approx(1)
    if name not in ("ftl", "forel"):
        assert forecast == pytest.approx(counts / counts.sum(), abs=1e-4)


def test_online_learners_are_equations_32_and_39():
    profiles = np.random.default_rng(3).dirichlet(np.ones(5), 6)
    weights = 0.7 ** np.arange(5, -1, -1)
    roots = weights @ np.sqrt(profiles)
    for name, expected in (
        ("ftl", weights @ profiles / weights.sum()),
        ("forel", (roots / np.linalg.norm(roots)) ** 2),
    ):
        forecaster, memory = Forecaster(name, forgetting=0.7), np.zeros((1, 5))
        assert [forecaster.advance(memory, row) for row in profiles][-1] == pytest.approx(expected)


def test_placement_is_exactly_l_objects_follows_q_and_moves_little():
    dice, network, ones = np.random.default_rng(4), Network(threshold=0.01), np.ones(200)
    popularity = 1 / np.arange(1, 201)
    q = network.optimum(popularity, 40)
    nudged = network.optimum(popularity * dice.uniform(0.95, 1.05, 200), 40)
    held, moved = np.zeros(200), 0
    for lots in dice.random((2000, 200)):
        chosen = place(q, lots, ones, 40)
        assert len(set(chosen)) == 40
        held[chosen] += 1 / 2000
        moved += len(set(place(nudged, lots, ones, 40)) - set(chosen)) / 2000
    assert held == pytest.approx(q, abs=0.04)
    assert moved < np.abs(nudged - q).sum()  # twice the least that any placement must move


def test_the_best_objects_that_fit_are_chosen():
    assert best(np.array([5.0, 4, 3, 9]), np.array([6.0, 5, 4, 11]), 10).tolist() == [0, 2]


def test_q_vfa_chooses_what_enumeration_would():
    dice = np.random.default_rng(5)
    for _ in range(50):
        columns, w1 = np.zeros((_agents.QVfa.ROWS, 8)), dice.normal(0, 0.1)
        columns[:2] = dice.normal(size=(2, 8))
        agent = _agents.QVfa(columns, np.array([w1, 0, 0]))
        for _ in range(2):
            held, (p, q) = columns[-1].copy(), dice.dirichlet(np.ones(8), 2)
            chosen = agent.step(p, q, np.ones(8), 3, np.random.default_rng(0))
        costs = {}
        for cache in combinations(range(8), 3):
            a = np.isin(range(8), cache)
            costs[cache] = agent.scalars[0] * (a @ (1 - held)) + ~a @ (
                columns[0] * p + columns[1] * q
            )
        assert tuple(sorted(chosen)) == min(costs, key=costs.get)


def test_tabular_q_learns_a_small_problem_and_refuses_a_large_one():
    agent = _agents.TabularQ(np.zeros(_agents.table_shape(2, 4, 2)), np.zeros(3))
    profiles, dice = np.array([[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]]), np.random.default_rng(6)
    caches = [sorted(agent.step(t % 2, profiles[t % 2], 2, dice)) for t in range(4000)]
    assert caches[-200::2].count([2, 3]) > 85  # the states alternate, so it caches for the other
    with pytest.raises(InputError, match=r"too large.*200 of 9,000.*10\^415.*q-vfa"):
        _agents.table_shape(9000, 9000, 200)


@pytest.mark.slow
def test_q_vfa_beats_lru_and_lfu_on_each_of_five_seeds():
    for seed in range(1, 6):
        runs = _q_runs.run(_q_runs.Scenario(seed=seed), ("Q-VFA", "LRU", "LFU"))
        late = {name: each.hit_rates[15_000:].mean() for name, each in runs.items()}
        assert late["Q-VFA"] > max(late["LRU"], late["LFU"]), seed


def test_q_vfa_with_its_head_start_beats_lru_and_lfu_early():
    runs = _q_runs.run(_q_runs.Scenario(slots=2000), (_q_runs.HEAD_START, "LRU", "LFU"))
    rates = [each.hit_rates.mean() for each in runs.values()]
    assert rates[0] > max(rates[1:])


def test_best_response_is_an_equilibrium_near_the_optimum(shared):
    for case in reference(shared, "placement")["cases"]:
        popularity, coverage = np.array(case["popularity"]), np.array(case["coverage"], bool)
        game = _transfer_runs.game_of(popularity, coverage, case["C"])
        holdings = play_alone(game, {})
        for fap, choice in holdings.items():
            player = Player(game.view(fap))
            player.choice = choice
            assert (player.respond(holdings), len(choice)) == (choice, case["C"])
        satisfaction = game.served(holdings) / case["N"]
        assert satisfaction > case["popular_satisfaction"]
        assert 0.9 <= satisfaction / case["optimal_satisfaction"] <= 1 + 1e-9
        popular = _transfer_runs.popular(popularity, game)
        assert game.served(popular) / case["N"] == pytest.approx(case["popular_satisfaction"])


def test_transfer_helps_from_a_like_source_and_harms_from_an_unlike_one():
    errors = np.zeros(3)
    for seed in range(3):
        world = _transfer_runs.World(100, seed)
        errors += [world.estimate(likeness)[1] for likeness in (0.9, None, 0.0)]
    assert errors[0] < errors[1] < errors[2]
