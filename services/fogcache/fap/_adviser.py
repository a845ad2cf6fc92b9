"""The head's line to the predictor. While that is down or slow, no decision waits for it."""

import logging

from fogcache._logs import event
from fogcache._settings import FapSettings
from fogcache._tasks import Tasks
from fogcache._wire import Consultation
from fogcache.fap._metrics import PREDICTION_FAILURES
from fogcache.fap._peers import PeerError, Peers
from fogcache.policy._questions import Answer, Question

log = logging.getLogger(__name__)

_TIMEOUT = 2.0
_SETTLE_TIMEOUT = 30.0


class Adviser:
    def __init__(self, settings: FapSettings, peers: Peers) -> None:
        self._settings = settings
        self._peers = peers
        self._away = False
        self._trial = Tasks()

    async def consult(self, question: Question, settle: bool) -> Answer | None:
        """Once it has failed, it is tried in the background until it answers in time again."""
        if settle or not self._away:
            answer = await self._ask(question, settle)
        else:
            answer = None
            if not self._trial:
                self._trial.spawn(self._ask(question, settle))
        if answer is None:
            PREDICTION_FAILURES.inc()
        return answer

    async def aclose(self) -> None:
        await self._trial.aclose()

    async def _ask(self, question: Question, settle: bool) -> Answer | None:
        settings, timeout = self._settings, _SETTLE_TIMEOUT if settle else _TIMEOUT
        message = Consultation(settings.policy, settings.architecture, question, settle)
        try:
            answer = await self._peers.post(settings.predictor, "predict", message, Answer, timeout)
        except PeerError as error:
            if not self._away:
                log.warning(
                    "deciding without the predictor until it is back: %s",
                    error,
                    extra=event("predictor_away"),
                )
            self._away = True
            return None
        if self._away:
            log.info("the predictor is back", extra=event("predictor_back"))
        self._away = False
        return answer
