"""What the predictor tells a user's device."""

from itertools import islice

from fogcache._settings import PredictorSettings
from fogcache.policy._audience import User
from fogcache.policy._device import MAX_BRIEFED, Briefing, Card, fingerprint
from fogcache.policy._lessons import NEGATIVES
from fogcache.policy._predictor import Predictor, RepairedPredictor
from fogcache.policy._registry import is_learned


def brief(predictor: Predictor, user: User, recent: int, settings: PredictorSettings) -> Briefing:
    library = predictor.library
    own = [
        Card.of(key, count, content.vector)
        for key, count in islice(reversed(user.history.items()), min(recent, MAX_BRIEFED))
        if (content := library.get(key))
    ]
    drawn = [library.draw() for _ in range((NEGATIVES + 1) * len(own))]
    is_repaired = isinstance(predictor, RepairedPredictor)
    return Briefing(
        policy=settings.policy,
        learn=predictor.on_devices and is_learned(settings.policy),
        cycle=settings.cycle,
        loss_threshold=settings.loss_threshold,
        min_samples=settings.min_samples,
        model=fingerprint(predictor.audience.weights(user).astype(float)),
        regional=predictor.regional.weights.round(4).tolist() if is_repaired else [],
        own=own,
        others=[Card.of(each.key, library.count(each), each.vector) for each in drawn],
    )
