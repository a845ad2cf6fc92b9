"""The predictor as a process."""

import contextlib
import logging
from collections.abc import AsyncIterator, Iterator
from functools import partial

import numpy as np
from fastapi import HTTPException

from fogcache._catalogue import Catalogue, read_catalogue
from fogcache._control_port import Control
from fogcache._errors import FormatError, UnavailableError
from fogcache._overview import Learning
from fogcache._ports import listen
from fogcache._secrets import UserKey
from fogcache._service import Chore, serving
from fogcache._settings import PredictorSettings
from fogcache._wire import Consultation, Farewell, Observation, Outlook, Records, Upload, Visit
from fogcache.policy._device import Briefing
from fogcache.policy._predictor import PREDICTORS, RepairedPredictor
from fogcache.policy._questions import Answer
from fogcache.policy.planning._plans import PLANNERS, RSVD
from fogcache.predictor._engine import Engine
from fogcache.predictor._planning import Planning, forget_in_store
from fogcache.store._archive import check, fields_of
from fogcache.store._connection import STORE_ERRORS, Connection, region_connection

log = logging.getLogger(__name__)

_CHECKPOINT_SECONDS = 5.0


def _control(
    settings: PredictorSettings, connection: Connection, engine: Engine, planning: Planning | None
) -> Control:
    async def unready() -> str | None:
        return None if await connection.answers() else "the region store does not answer"

    async def predict(consultation: Consultation) -> Answer:
        # A predictor that took architecture II's requests for I's would store users' histories.
        if (consultation.policy, consultation.architecture) != (
            settings.policy,
            settings.architecture,
        ):
            raise HTTPException(
                409, f"the predictor runs {settings.policy} in architecture {settings.architecture}"
            )
        with _store_needed():
            return await engine.answer(consultation.question, consultation.settle)

    async def observe(observation: Observation) -> Outlook:
        if not planning or observation.policy != settings.policy:
            raise HTTPException(409, f"the predictor runs {settings.policy}")
        return await planning.observe(observation)

    async def describe(catalogue: Catalogue) -> None:
        with _store_needed():
            await engine.describe(catalogue.features())

    async def visit(visit: Visit) -> Briefing:
        with _store_needed():
            return await engine.visit(visit)

    async def farewell(farewell: Farewell) -> None:
        with _store_needed():
            if planning and farewell.erase:
                await planning.forget(farewell.user)
            if settings.policy != RSVD and farewell.erase:
                await forget_in_store(connection, farewell.user)
            await engine.farewell(farewell)

    async def upload(upload: Upload) -> None:
        if not engine.predictor.on_devices:
            raise HTTPException(409, "the predictor's FOGCACHE_ARCHITECTURE is 1")
        with _store_needed():
            await engine.upload(upload.user, np.array(upload.model.weights))

    async def save(_: None) -> None:
        with _store_needed():
            await _checkpoint(engine, planning)

    async def absorb(message: Records) -> None:
        try:
            for record in message.records:
                check(record)
        except (ValueError, FormatError) as error:
            raise HTTPException(422, str(error)) from error
        with _store_needed():
            for record in message.records:
                await engine.absorb(record)
                if planning and (record.kind, record.policy) == ("planner", settings.policy):
                    await planning.restore(fields_of(record)["state"])

    async def status(_: None) -> Learning:
        predictor = engine.predictor
        return Learning(
            len(predictor.audience),
            len(predictor.library),
            engine.retrainings,
            len(predictor.training),
            planning.plans if planning else 0,
            planning.problem if planning else None,
        )

    control = Control("fogcache predictor", settings.tokens(), unready)
    control.internal("predict", Consultation, predict)
    control.internal("observe", Observation, observe)
    control.internal("catalogue", Catalogue, describe)
    control.internal("visit", Visit, visit)
    control.internal("farewell", Farewell, farewell)
    control.internal("upload", Upload, upload)
    control.internal("save", type(None), save)
    control.internal("import", Records, absorb)
    control.internal("learning", type(None), status)
    return control


@contextlib.contextmanager
def _store_needed() -> Iterator[None]:
    try:
        yield
    except STORE_ERRORS as error:
        raise UnavailableError(f"the region store failed: {error}") from error


async def _checkpoint(engine: Engine, planning: Planning | None) -> None:
    await engine.checkpoint()
    if planning:
        await planning.checkpoint()


async def _start_planning(settings: PredictorSettings, connection: Connection) -> Planning:
    from fogcache.policy.planning._registry import make_planner

    setup = settings.planner_setup(UserKey(settings.user_key.get_secret_value()).of_name)
    planning = Planning(make_planner(settings.policy, setup), settings.policy, connection)
    await planning.restore()
    return planning


@contextlib.asynccontextmanager
async def service(settings: PredictorSettings) -> AsyncIterator[None]:
    catalogue = read_catalogue(settings.catalogue) if settings.catalogue else {}
    listener = listen(settings.control_host, settings.control_port)
    connection = region_connection(settings.region_store)
    await connection.open()
    # Under a classic policy nobody asks for predictions, but the catalogue is still kept.
    kind = PREDICTORS.get(settings.policy, RepairedPredictor)
    predictor = kind(settings.tuning(), on_devices=settings.architecture == 2)
    engine = Engine(predictor, settings, connection)
    await engine.restore()
    await engine.describe(catalogue)
    planning = await _start_planning(settings, connection) if settings.policy in PLANNERS else None

    checkpoint = partial(_checkpoint, engine, planning)
    try:
        async with (
            Chore("collecting weights", engine.collect_weights, 0.0, STORE_ERRORS),
            Chore("monitoring users", engine.monitor, settings.cycle, STORE_ERRORS),
            Chore("saving models", checkpoint, _CHECKPOINT_SECONDS, STORE_ERRORS),
            serving(_control(settings, connection, engine, planning).build(), listener),
        ):
            log.info("the predictor knows %d contents", len(predictor.library))
            yield
    finally:
        try:
            await checkpoint()
        except STORE_ERRORS as error:
            log.error("what was learned since the last checkpoint is lost: %r", error)
        await connection.aclose()
