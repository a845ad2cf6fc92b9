"""The predictor as a process."""

import contextlib
import logging
from collections.abc import AsyncIterator, Iterator

from fastapi import HTTPException

from fogcache._catalogue import Catalogue, read_catalogue
from fogcache._ports import listen
from fogcache._service import Chore, Control, UnavailableError, serving
from fogcache._settings import PredictorSettings
from fogcache._wire import Consultation, Learning
from fogcache.policy._predictor import PREDICTORS, RepairedPredictor
from fogcache.policy._questions import Answer
from fogcache.predictor._engine import Engine
from fogcache.store._connection import STORE_ERRORS, Connection, region_connection

log = logging.getLogger(__name__)

_CHECKPOINT_SECONDS = 10.0


def _control(settings: PredictorSettings, connection: Connection, engine: Engine) -> Control:
    async def unready() -> str | None:
        return None if await connection.answers() else "the region store does not answer"

    async def predict(consultation: Consultation) -> Answer:
        if consultation.policy != settings.policy:
            raise HTTPException(409, f"the predictor's FOGCACHE_POLICY is {settings.policy}")
        with _store_needed():
            return await engine.answer(consultation.question, consultation.settle)

    async def describe(catalogue: Catalogue) -> None:
        with _store_needed():
            await engine.describe(catalogue.features())

    async def status(_: None) -> Learning:
        predictor = engine.predictor
        return Learning(
            len(predictor.audience),
            len(predictor.library),
            engine.retrainings,
            len(predictor.training),
        )

    control = Control("fogcache predictor", settings.token.get_secret_value(), unready)
    control.internal("predict", Consultation, predict)
    control.internal("catalogue", Catalogue, describe)
    control.internal("learning", type(None), status)
    return control


@contextlib.contextmanager
def _store_needed() -> Iterator[None]:
    try:
        yield
    except STORE_ERRORS as error:
        raise UnavailableError(f"the region store failed: {error}") from error


@contextlib.asynccontextmanager
async def service(settings: PredictorSettings) -> AsyncIterator[None]:
    catalogue = read_catalogue(settings.catalogue) if settings.catalogue else {}
    listener = listen(settings.control_host, settings.control_port)
    connection = region_connection(settings.region_store)
    await connection.open()
    # Under a classic policy nobody asks for predictions, but the catalogue is still kept.
    predictor = PREDICTORS.get(settings.policy, RepairedPredictor)(settings.tuning())
    engine = Engine(predictor, settings, connection)
    await engine.restore()
    await engine.describe(catalogue)
    try:
        async with (
            Chore("collecting weights", engine.collect_weights, 0.0, STORE_ERRORS),
            Chore("monitoring users", engine.monitor, settings.cycle, STORE_ERRORS),
            Chore("saving models", engine.checkpoint, _CHECKPOINT_SECONDS, STORE_ERRORS),
            serving(_control(settings, connection, engine).build(), listener),
        ):
            log.info("the predictor knows %d contents", len(predictor.library))
            yield
    finally:
        try:
            await engine.checkpoint()
        except STORE_ERRORS as error:
            log.error("what was learned since the last checkpoint is lost: %r", error)
        await connection.aclose()
