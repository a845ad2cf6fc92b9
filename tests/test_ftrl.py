import math

import numpy as np
import pytest

from fogcache.policy._features import DIMENSION
from fogcache.policy._ftrl import Ftrl, Rates, Samples


def algorithm_3(samples, alpha, beta, l1, l2):
    """The paper's Algorithm 3, line by line, on scalars."""
    w, z, q = ([0.0] * DIMENSION for _ in range(3))  # line 2
    for x, offset, y in zip(samples.features, samples.offsets, samples.labels, strict=True):
        p = 1 / (1 + math.exp(-(offset + sum(w[n] * x[n] for n in range(DIMENSION)))))
        g = [(p - y) * x[n] for n in range(DIMENSION)]  # line 4
        for n in range(DIMENSION):  # line 5
            sigma = (math.sqrt(q[n] + g[n] ** 2) - math.sqrt(q[n])) / alpha  # line 6
            z[n] = z[n] + g[n] - sigma * w[n]
            q[n] = q[n] + g[n] ** 2
            if abs(z[n]) < l1:  # line 7, equation 22
                w[n] = 0.0
            else:
                w[n] = (math.copysign(l1, z[n]) - z[n]) / (l2 + (beta + math.sqrt(q[n])) / alpha)
    return w, z, q


def random_samples(seed, count=200):
    generator = np.random.default_rng(seed)
    features = generator.random((count, DIMENSION)) * (generator.random((count, DIMENSION)) < 0.2)
    return Samples(features, generator.normal(size=count), (features[:, 0] > 0).astype(float))


@pytest.mark.parametrize("rates", [(0.05, 1, 0.01, 0.01), (0.5, 0.3, 1.5, 2.0), (1, 1, 0, 0)])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_the_scalar_algorithm(rates, seed):
    samples, model = random_samples(seed), Ftrl(rates=Rates(*rates))
    model.train(samples)
    for ours, theirs in zip(
        (model.weights(), model.z, model.q), algorithm_3(samples, *rates), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_state_carries_over_between_trainings():
    samples, whole, halves = random_samples(1), Ftrl(), Ftrl()
    whole.train(samples)
    for part in (slice(100), slice(100, None)):
        halves = Ftrl(halves.z, halves.q)
        halves.train(Samples(samples.features[part], samples.offsets[part], samples.labels[part]))
    np.testing.assert_array_equal(whole.weights(), halves.weights())


def test_l1_keeps_the_useful_weight_and_zeroes_others():
    dense, sparse = Ftrl(rates=Rates(0.5, 1, 0, 0.01)), Ftrl(rates=Rates(0.5, 1, 3, 0.01))
    for model in (dense, sparse):
        model.train(random_samples(2, 400))
        assert model.weights().argmax() == 0
    assert np.count_nonzero(sparse.weights()) < np.count_nonzero(dense.weights()) == DIMENSION
