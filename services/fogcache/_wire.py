"""What the services tell one another over HTTP. `Entry`, `Member` and `Record` are also stored."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, TypeVar

from pydantic import TypeAdapter

from fogcache.policy._layout import Piece
from fogcache.policy._questions import Question, Request
from fogcache.policy.planning._game import Game
from fogcache.policy.planning._plans import Demand, Plan
from fogcache.rules._bans import Ban
from fogcache.rules._headers import Headers, combine
from fogcache.rules._routing import Route
from fogcache.rules._storing import Freshness

T = TypeVar("T")

# Only a caller with the token may set a request's time.
TIME_HEADER = "x-fog-time"
TOKEN_HEADER = "x-fog-token"
USER_TOKEN_HEADER = "x-fog-user-token"
NEIGHBOUR_HEADER = "x-fog-neighbour"
FEATURES_HEADER = "x-fog-features"


@dataclass
class Entry:
    """One version of an object. Its pieces are stored under `version`, so none can be mixed up.

    `stamp` is when the origin was asked, for purges to compare. `variant` is a digest of the
    request's values for the fields in `vary`. `size` is -1 while a body of unknown length arrives.
    """

    url: str
    version: str
    status: int
    size: int
    headers: Headers
    freshness: Freshness
    stamp: float
    vary: list[str] = field(default_factory=list)
    variant: str = ""
    tags: list[str] = field(default_factory=list)
    pieces: list[Piece] = field(default_factory=list)

    @cached_property
    def key(self) -> str:
        """What the policy knows it as. No URL holds a space."""
        return f"{self.url} {self.variant}" if self.variant else self.url

    @cached_property
    def fields(self) -> dict[str, str]:
        return combine(self.headers)

    def recipe(self, accept_encoding: str | None = None) -> str | None:
        """The Accept-Encoding with which to fetch it for no user, or None if it must not be."""
        if self.status != 200 or not self.freshness.lifetime:
            return None
        if not self.vary:
            return ""
        fits = self.vary == ["accept-encoding"] and len(accept_encoding or "") < 100
        return accept_encoding if fits else None


@dataclass(slots=True)
class Event:
    """What an F-AP tells the head of one exchange.

    `offer` is a body that it has staged, `refresh` a stored version with new headers, `obsolete`
    the versions that it found outdated, and `damaged` those short of a piece. An offer with no
    `request` may be `prefetched`, or have the same bytes as the version that it is `moved_from`.
    `recipe` is `Entry.recipe`. `fap` is where the request arrived, if it was relayed.
    """

    request: Request | None = None
    offer: Entry | None = None
    refresh: Entry | None = None
    obsolete: list[str] = field(default_factory=list)
    recipe: str | None = None
    prefetched: bool = False
    damaged: list[str] = field(default_factory=list)
    moved_from: str = ""
    fap: str = ""


@dataclass(slots=True)
class Report:
    """`folded` counts further hits by key. With `settle`, the reply waits for learning, too."""

    fap: str
    events: list[Event]
    settle: bool = False
    folded: dict[str, int] = field(default_factory=dict)
    sent: float = 0.0


@dataclass(slots=True)
class Errand:
    """The head asks a URL's owner to fetch it, or to stage a `version` for a new layout."""

    url: str
    accept_encoding: str
    version: str = ""


@dataclass(slots=True)
class Observation:
    """Demand for the planner, and each F-AP's room. `serial` is that of the head's last plan."""

    policy: str
    demands: list[Demand]
    rooms: dict[str, int]
    in_bytes: bool
    serial: int
    settle: bool


@dataclass(slots=True)
class Outlook:
    plan: Plan | None


@dataclass(slots=True)
class Move:
    """An F-AP's turn in a placement game. Its first brings its `view`."""

    game: str
    view: Game | None
    start: list[int] | None


@dataclass(slots=True)
class Relayed:
    method: str
    target: str
    version: str
    headers: Headers
    address: str
    route: Route
    user: str
    time: float
    lockstep: bool
    fap: str


@dataclass(slots=True)
class RelayedHead:
    status: int
    headers: Headers
    outcome: str
    cache_status: str
    unshared: bool


@dataclass(slots=True)
class Sweep:
    """With `wait`, the head answers only when the objects are out of every Redis."""

    ban: Ban
    wait: bool


@dataclass(slots=True)
class Recall:
    """How many purges an F-AP's process, known by a random name, has told of already."""

    name: str
    count: int


@dataclass(slots=True)
class Recollection:
    next: Recall
    bans: list[Ban]


@dataclass(slots=True)
class Record:
    """A line of an export. `name` is a user's hash, and the values of `fields` are base64."""

    kind: str
    policy: str
    name: str
    fields: dict[str, str]


@dataclass(slots=True)
class Records:
    records: list[Record]


@dataclass(slots=True)
class Purged:
    """An F-AP that was not reached applies the purge before it uses its cache again."""

    objects: int
    unreached: list[str]


@dataclass(slots=True)
class Consultation:
    policy: str
    architecture: int
    question: Question
    settle: bool = False


@dataclass(slots=True)
class Visit:
    """A user joins or stays, and is to be told of the `recent` latest contents asked for."""

    user: str
    recent: int = 0


@dataclass(slots=True)
class Farewell:
    user: str
    erase: bool = False


@dataclass(slots=True)
class Model:
    """All that a device uploads."""

    policy: str
    weights: list[float]


@dataclass(slots=True)
class Upload:
    user: str
    model: Model


@dataclass(slots=True)
class Placement:
    """The owners of the entry's pieces copy them from the F-AP that staged the body."""

    entry: Entry
    source: str


@dataclass(slots=True)
class Decision:
    """Versions to delete, to store, and to start serving, and entries with new headers.

    `moved` names the next version of those that are deleted only to be laid out anew.
    """

    number: int
    evict: list[str] = field(default_factory=list)
    place: list[Placement] = field(default_factory=list)
    publish: list[str] = field(default_factory=list)
    refresh: list[Entry] = field(default_factory=list)
    moved: dict[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class Decisions:
    """The decisions that follow number `after`. With none, it is the head's heartbeat."""

    epoch: int
    after: int
    decisions: list[Decision]


@dataclass(slots=True)
class Snapshot:
    """The directory after decision `number`. `pending` entries are placed but not yet published.

    On the wire, `entries` are a page: those from `start`, of `total`. With a `digest` there are
    none, and the F-AP keeps its own directory if that has the same digest.
    """

    epoch: int
    number: int
    entries: list[Entry]
    pending: list[Entry] = field(default_factory=list)
    start: int = 0
    total: int = 0
    digest: int | None = None


@dataclass(slots=True)
class Position:
    """An F-AP's reply to the head: how far it has come, and whether it took the message.

    `fence` is the highest epoch that it has heard of. `storing` says that its Redis answers, and
    `failed` names the versions whose piece it should hold but does not. An F-AP that is `full` or
    `draining` takes no new piece.
    """

    epoch: int
    number: int
    fence: int
    accepted: bool
    storing: bool
    failed: list[str] = field(default_factory=list)
    full: bool = False
    draining: bool = False


@dataclass(slots=True)
class Span:
    """At most one chunk of an object, in the piece that begins at `base`. An empty one probes."""

    version: str
    base: int
    start: int
    stop: int


@dataclass(slots=True)
class Spans:
    spans: list[Span]


@dataclass(frozen=True, slots=True)
class Member:
    name: str
    url: str
    control_url: str


def to_json(message: Any) -> bytes:
    return _adapter(type(message)).dump_json(message)


def from_json(kind: type[T], data: bytes) -> T:
    message: T = _adapter(kind).validate_json(data)
    return message


_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)
