"""Settings, from FOGCACHE_* variables. docs/configuration.md describes each."""

import difflib
import os
import socket
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    Field,
    FilePath,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError
from pydantic_settings import BaseSettings, SettingsConfigDict

from fogcache._errors import InputError
from fogcache._planning_files import Rename, read_coverage, read_source
from fogcache._tokens import MIN_SECRET, Tokens, is_secret
from fogcache._units import Capacity
from fogcache._values import (
    Amount,
    Count,
    Duration,
    HttpUrl,
    HttpUrls,
    LogLevel,
    Networks,
    Period,
    Port,
    Positive,
    RedisUrl,
    RegionUrl,
    Routes,
    Size,
    Slot,
)
from fogcache.policy._predictor import Tuning
from fogcache.policy._registry import AUTO, DEFAULT_POLICY, Aims, check_policy
from fogcache.policy.planning._planner import PlannerSetup
from fogcache.policy.planning._plans import Q_LEARNING, RSVD
from fogcache.policy.planning._slots import SlotLength
from fogcache.rules._routing import Route, as_sent
from fogcache.rules._storing import Defaults

PREFIX = "FOGCACHE_"
DEFAULT_CAPACITY = "256MiB"


_TUNING, _PLANNER = Tuning(), PlannerSetup()


class _Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, extra="ignore")


class AimSettings(_Settings):
    """What the head and the simulator must agree on."""

    objective: Literal["objects", "bytes"] = "objects"
    prefetch: bool = False
    prefetch_budget: Annotated[float, Field(gt=0, le=1)] = Aims().budget

    def aims(self) -> Aims:
        return Aims(self.objective == "bytes", self.prefetch, self.prefetch_budget)


class LearningSettings(_Settings):
    """What the predictor and the simulator must agree on."""

    loss_threshold: Annotated[float, Field(ge=0, allow_inf_nan=False)] = _TUNING.loss_threshold
    min_samples: Annotated[int, Field(ge=1, le=300)] = _TUNING.min_samples
    presence: Period | None = _TUNING.presence
    max_users: Count = _TUNING.max_users
    max_contents: Count = _TUNING.max_contents

    def tuning(self) -> Tuning:
        return Tuning(**{field.name: getattr(self, field.name) for field in fields(Tuning)})


class PlanningSettings(LearningSettings):
    """The same, for a planner."""

    slot: Slot = SlotLength()
    sinr_threshold: Annotated[Positive, Field(le=1000)] = _PLANNER.threshold
    path_loss: Annotated[float, Field(ge=2.1, le=8)] = _PLANNER.path_loss
    station_density: Positive = _PLANNER.density
    noise: Annotated[float, Field(ge=0, allow_inf_nan=False)] = _PLANNER.noise
    forgetting: Annotated[float, Field(gt=0, le=1)] = _PLANNER.forgetting
    coverage: Path | None = None
    source: Path | None = None

    def planner_setup(self, identify: Rename = str, locate: Rename = as_sent) -> PlannerSetup:
        return PlannerSetup(
            self.slot,
            self.sinr_threshold,
            self.path_loss,
            self.station_density,
            self.noise,
            self.forgetting,
            read_coverage(self.coverage, identify),
            read_source(self.source, identify, locate),
            self.max_contents,
            self.max_users,
        )


class ServiceSettings(_Settings):
    token: SecretStr = SecretStr("")
    token_file: Path | None = None
    spare_token: SecretStr = SecretStr("")
    control_host: str = "127.0.0.1"
    control_port: Port = 9100
    log_level: LogLevel = "info"
    log_format: Literal["json", "text"] | None = None

    @model_validator(mode="after")
    def _read_token(self) -> Self:
        if self.token.get_secret_value():
            self.token_file = None
        self.token = read_secret("token", self.token, self.token_file)
        if (spare := self.spare_token.get_secret_value()) and not is_secret(spare):
            raise InputError(f"{PREFIX}SPARE_TOKEN must be {MIN_SECRET} or more ASCII characters")
        return self

    def tokens(self) -> Tokens:
        token, spare = self.token.get_secret_value(), self.spare_token.get_secret_value()
        return Tokens(token, self.token_file, spare)


class UeSettings(ServiceSettings):
    """Its token is the user's own, not the region's."""

    fap_url: HttpUrl
    fap_control_url: HttpUrl
    ue_file: Path = Path("fogcache-ue.sqlite")
    host: str = "127.0.0.1"
    port: Port = 8200
    control_port: Port = 9200


class _StoreSettings(ServiceSettings):
    region_store: RegionUrl
    architecture: Annotated[int, Field(ge=1, le=2)] = 1


class LearnerSettings(_StoreSettings):
    user_retention: Annotated[Duration, Field(ge=1)] = 90 * 86400


class ChoiceSettings(_Settings):
    policy: Annotated[str, AfterValidator(check_policy)] = DEFAULT_POLICY
    capacity: Amount = Capacity.parse(DEFAULT_CAPACITY)


class _RegionSettings(_StoreSettings, ChoiceSettings):
    cycle: Period = 10.0
    user_key: SecretStr = SecretStr("")
    user_key_file: Path | None = None

    @model_validator(mode="after")
    def _keep_histories_out(self) -> Self:
        if self.policy == RSVD and self.architecture == 2:
            raise InputError(f"{RSVD} stores who asked for what, which architecture II forbids")
        return self


class PredictorSettings(_RegionSettings, LearnerSettings, PlanningSettings):
    catalogue: Path | None = None
    max_stored_users: Count = 100_000

    @model_validator(mode="after")
    def _read_key(self) -> Self:
        if self.coverage or self.source:  # they name users
            self.user_key = read_secret("user_key", self.user_key, self.user_key_file)
        return self


class FapSettings(_RegionSettings, AimSettings):
    origins: Routes = []
    origin: HttpUrl | None = None
    origin_ca: FilePath | None = None
    scheme: Literal["http", "https"] = "http"
    store: RedisUrl
    predictor: HttpUrl
    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9._-]{0,62}$")] = Field(
        default_factory=lambda: f"fap-{socket.gethostname()}"[:63]
    )
    host: str = "127.0.0.1"
    port: Port = 8100
    url: HttpUrl | None = None
    control_url: HttpUrl | None = None
    stripe_from: Size = 64 * 2**10
    max_object: Size = 128 * 2**20
    staging: Size = 256 * 2**20
    default_ttl: Duration = 0.0
    max_heuristic_ttl: Duration = Defaults().max_heuristic
    stale_if_error: Duration = 0.0
    hot: Size = 64 * 2**20
    learned_hits: Count = 300
    access_log: Path | None = None
    connect_timeout: Period = 5.0
    origin_timeout: Period = 30.0
    neighbours: HttpUrls = []
    user_header: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] = "X-Fog-User"
    coverage: Path | None = None
    fill_rate: Annotated[Size, Field(gt=0)] = 8 * 2**20
    max_objects: Count = 250_000
    max_connections: Count = 10_000
    drain_timeout: Duration = 15.0
    trusted_proxies: Networks = []

    @field_validator("origin")
    @classmethod
    def _require_an_origin(cls, origin: str | None, info: ValidationInfo) -> str | None:
        if origin is None and info.data.get("origins") == []:
            raise PydanticKnownError("missing")
        return origin

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.user_key = read_secret("user_key", self.user_key, self.user_key_file)
        if self.prefetch and self.policy != AUTO:
            raise InputError(f"{PREFIX}PREFETCH needs the policy {AUTO}")
        if self.policy == Q_LEARNING and self.capacity.in_bytes:
            raise InputError(f"{PREFIX}CAPACITY must count objects for {Q_LEARNING}; or use q-vfa")
        if self.port == self.control_port:
            raise InputError(f"{PREFIX}PORT and {PREFIX}CONTROL_PORT must differ")
        if self.max_object > self.staging:
            raise InputError(f"{PREFIX}MAX_OBJECT must not be larger than {PREFIX}STAGING")
        return self

    def routes(self) -> list[Route]:
        return self.origins + ([Route("", "/", self.origin)] if self.origin else [])

    @cached_property
    def defaults(self) -> Defaults:
        return Defaults(self.default_ttl, self.max_heuristic_ttl, self.stale_if_error)


S = TypeVar("S", bound=_Settings)
KNOWN = sorted(FapSettings.model_fields | PredictorSettings.model_fields | UeSettings.model_fields)


def load(kind: type[S], variables: Mapping[str, str] | None = None) -> S:
    """Read the environment, with `variables` on top. The error names each wrong variable."""
    problems = [_unknown(name) for name in os.environ if _is_misspelt(name)]
    given: dict[str, Any] = {
        name.removeprefix(PREFIX).lower(): value for name, value in (variables or {}).items()
    }
    try:
        settings = kind(**given)
    except ValidationError as error:
        problems += [_describe(problem) for problem in error.errors()]
    if problems:
        raise InputError("; ".join(problems))
    return settings


def _is_misspelt(name: str) -> bool:
    return name.startswith(PREFIX) and name.removeprefix(PREFIX).lower() not in KNOWN


def _unknown(name: str) -> str:
    close = difflib.get_close_matches(name.removeprefix(PREFIX).lower(), KNOWN, n=1)
    hint = f" (did you mean {PREFIX}{close[0].upper()}?)" if close else ""
    return f"{name} is not a setting{hint}"


def _describe(problem: Any) -> str:
    """It leaves the value out, which may hold a password."""
    message = str(problem["msg"]).removeprefix("Value error, ")
    if not problem["loc"]:
        return message
    name = f"{PREFIX}{problem['loc'][0]}".upper()
    if problem["type"] == "missing":
        return f"{name} is not set"
    return f"{name}: {message[0].lower()}{message[1:]}"


def read_secret(field: str, value: SecretStr, path: Path | None) -> SecretStr:
    name = PREFIX + field.upper()
    text = value.get_secret_value()
    if not text and path:
        try:
            text = path.read_text(errors="replace").strip().partition("\n")[0].strip()
        except OSError as error:
            raise InputError(f"{name}_FILE: cannot read {path}: {error.strerror}") from error
    if not is_secret(text):
        raise InputError(
            f"{name} or {name}_FILE must give a secret of {MIN_SECRET} or more ASCII characters"
        )
    return SecretStr(text)
