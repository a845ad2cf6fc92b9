"""The model that all users share. A user's own weights are a correction to it."""

from dataclasses import dataclass, field

import numpy as np

from fogcache.policy._features import DIMENSION, Vector

_RATE = 0.3


@dataclass(slots=True)
class RegionalModel:
    """Logistic regression by AdaGrad. It learns from every request and needs no user's name."""

    weights: Vector = field(default_factory=lambda: np.zeros(DIMENSION))
    squares: Vector = field(default_factory=lambda: np.zeros(DIMENSION))

    def step(self, gradient: Vector) -> None:
        self.squares += gradient * gradient
        self.weights -= _RATE * gradient / (np.sqrt(self.squares) + 1.0)
