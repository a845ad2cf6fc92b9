"""Algorithm 3 of Jiang et al. (2019): FTRL-Proximal for one user's logistic model."""

import math
from dataclasses import dataclass, field

import numpy as np

from fogcache.policy._features import DIMENSION, Vector


@dataclass(frozen=True, slots=True)
class Samples:
    """One row of `features` a sample. `offsets` holds the regional model's logit for each."""

    features: Vector
    offsets: Vector
    labels: Vector


@dataclass(frozen=True, slots=True)
class Rates:
    """The paper's α, β, λ1 and λ2."""

    alpha: float = 0.05
    beta: float = 1.0
    l1: float = 0.01
    l2: float = 0.01


@dataclass(slots=True)
class Ftrl:
    """The paper's z and q. They carry over between trainings, as its text says."""

    z: Vector = field(default_factory=lambda: np.zeros(DIMENSION))
    q: Vector = field(default_factory=lambda: np.zeros(DIMENSION))
    rates: Rates = Rates()

    def weights(self) -> Vector:
        return self._solve(np.sqrt(self.q))

    def train(self, samples: Samples) -> None:
        root = np.sqrt(self.q)
        rows = zip(samples.features, samples.offsets.tolist(), samples.labels.tolist(), strict=True)
        for features, offset, label in rows:
            weights = self._solve(root)
            gradient = (sigmoid(offset + float(weights.dot(features))) - label) * features
            self.q = self.q + gradient * gradient
            previous, root = root, np.sqrt(self.q)
            self.z = self.z + gradient - (root - previous) / self.rates.alpha * weights

    def _solve(self, root: Vector) -> Vector:
        """Equation 22. Clipping z to ±λ1 gives both of its cases at once."""
        rates = self.rates
        shrunk = np.minimum(np.maximum(self.z, -rates.l1), rates.l1) - self.z
        return shrunk / (root / rates.alpha + (rates.l2 + rates.beta / rates.alpha))


def sigmoid(logit: float) -> float:
    return 0.5 + 0.5 * math.tanh(logit / 2)
