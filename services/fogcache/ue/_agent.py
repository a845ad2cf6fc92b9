"""The client that an app embeds."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import httpx
from pydantic import ValidationError

from fogcache._errors import FogError
from fogcache._wire import USER_TOKEN_HEADER, Model, from_json
from fogcache.policy._device import DIGEST_SIZE, MAX_BRIEFED, Briefing, digest, fingerprint
from fogcache.policy._lessons import NEGATIVES
from fogcache.ue._file import UeFile

log = logging.getLogger(__name__)

_CONTROL_TIMEOUT = 15.0
_RETRY_SECONDS = 5.0


class AgentError(FogError):
    """The F-AP's control port did not answer, or refused. The message names the cause."""


class Agent:
    """One user's device in a region. It may be shared between threads.

    `url` and `control_url` are an F-AP's two ports, and `token` comes from `fogcache token USER`.
    The history and the model are kept in the file at `path`; only weights are ever uploaded.

    A thread calls `sync` whenever there is something to learn, and once a monitoring cycle. With
    `background=False` that is left to the caller. A `client` that is passed in is not closed.
    """

    def __init__(
        self,
        url: str,
        control_url: str,
        token: str,
        path: str | os.PathLike[str],
        *,
        client: httpx.Client | None = None,
        background: bool = True,
    ) -> None:
        self._url, self._control_url, self._token = url.rstrip("/"), control_url.rstrip("/"), token
        self._file = UeFile(Path(path))
        self._owns_client = client is None
        self._client = client or httpx.Client(timeout=30, trust_env=False)
        self._file_lock = threading.Lock()
        self._sync_lock = threading.RLock()  # held across control calls, so never taken by `get`
        self._briefing: Briefing | None = None
        self._unstudied = len(self._file.requests(studied=False))
        self._wanted = 1
        self._cached: frozenset[str] = frozenset()
        self._broadcast_tag = ""
        self._heard_at = -math.inf
        self._away = False
        self._closed = threading.Event()
        self._on_learning: Callable[[float], None] = lambda seconds: None
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._keep_in_sync, daemon=True)
        if background:
            self._thread.start()

    def get(self, path: str, *, headers: Mapping[str, str] | None = None) -> httpx.Response:
        """Fetch a path and query through the F-AP. It never waits for learning."""
        if not path.startswith("/"):
            raise ValueError(f"{path!r} must be a path that starts with /")
        fields = httpx.Headers(headers)
        fields[USER_TOKEN_HEADER] = self._token
        response = self._client.get(self._url + path, headers=fields)
        self._record(response)
        return response

    def is_cached(self, path: str) -> bool:
        """Whether the region's latest broadcast lists the path."""
        return digest(httpx.URL(self._url + path).raw_path.decode()) in self._cached

    def sync(self) -> None:
        """Join, learn from new requests, upload new weights, and hear the broadcast.

        Raises `AgentError` when the F-AP is out of reach. The next call catches up.
        """
        with self._sync_lock:
            self._away = False
            self._study()
            self._listen()

    def move(self, url: str, control_url: str, token: str | None = None) -> None:
        """Hand over to another F-AP, or with a new `token`, take the model to another region."""
        with self._sync_lock:
            if token not in (None, self._token):
                try:
                    self.leave()
                except AgentError as error:  # the old region will notice the silence
                    log.info("left without a word: %s", error)
            self._url, self._control_url = url.rstrip("/"), control_url.rstrip("/")
            self._token = token or self._token
            self._briefing, self._cached, self._broadcast_tag = None, frozenset(), ""
            self.sync()

    def leave(self) -> None:
        """Leave the region now, until the next `get`, `sync` or `move`."""
        with self._sync_lock:
            self._away = True
            if self._unstudied:  # the region is about to forget what those requests were
                self._study()
            self._briefing = None
            self._call("POST", "/user/leave")

    def erase(self) -> None:
        """Leave, and erase the user's data from the local file and from the region."""
        with self._sync_lock:
            self._away, self._briefing = True, None
            with self._file_lock:
                self._file.erase()
                self._unstudied = 0
            self._call("DELETE", "/user")

    def close(self) -> None:
        """Release the file. Without `leave`, the user stays in the region until silent too long."""
        self._closed.set()
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()
        self._file.close()
        if self._owns_client:
            self._client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _record(self, response: httpx.Response) -> None:
        self._away = False
        if response.request.method == "GET" and response.status_code in (200, 206, 304):
            with self._file_lock:
                self._file.record(response.request.url.raw_path.decode(), time.time())
                self._unstudied += 1
        if self._unstudied >= self._wanted:
            self._wake.set()

    def _sync_if_due(self) -> None:
        with self._sync_lock:
            if self._away:
                return
            if self._briefing is None or self._unstudied >= self._wanted:
                self._study()
            assert self._briefing
            if time.monotonic() - self._heard_at >= self._briefing.cycle:
                self._listen()

    def _keep_in_sync(self) -> None:
        while True:
            self._wake.clear()
            if self._closed.is_set():
                return
            try:
                self._sync_if_due()
            except AgentError as error:
                log.info("offline: %s", error)
                self._briefing = None
                self._closed.wait(_RETRY_SECONDS)
            else:
                briefing = self._briefing
                self._wake.wait(briefing.cycle if briefing else _RETRY_SECONDS)

    def _study(self) -> None:
        self._briefing = None  # until all of this has worked, the next sync is due
        with self._file_lock:
            fresh = self._file.requests(studied=False)
        reply = self._call("POST", "/user/join", params={"recent": min(len(fresh), MAX_BRIEFED)})
        try:
            briefing = from_json(Briefing, reply.content)
        except ValidationError as error:
            raise AgentError(f"{self._control_url} is not an F-AP's control port") from error

        started = time.thread_time()
        with self._file_lock:
            student = self._file.load(briefing.policy)
            earlier = self._file.requests(studied=True) if fresh and briefing.learn else []
        if fresh:
            if briefing.learn:
                history = {digest(url) for _, url in earlier}
                student.study([digest(url) for _, url in fresh], history, briefing)
            with self._file_lock:
                self._file.save(briefing.policy, student, studied_to=fresh[-1][0])
                self._unstudied -= len(fresh)
        self._on_learning(time.thread_time() - started)

        weights = student.model.weights()
        if briefing.learn and fingerprint(weights) not in ("", briefing.model):
            self._call("PUT", "/user/model", json=asdict(Model(briefing.policy, weights.tolist())))
        self._wanted = min(math.ceil(briefing.min_samples / (NEGATIVES + 1)), MAX_BRIEFED)
        self._briefing = briefing

    def _listen(self) -> None:
        reply = self._call("GET", "/user/cached", {"If-None-Match": self._broadcast_tag})
        if reply.status_code == 200:
            self._cached = frozenset(reply.content.hex(" ", DIGEST_SIZE).split())
            self._broadcast_tag = reply.headers.get("etag", "")
        self._heard_at = time.monotonic()

    def _call(
        self, method: str, path: str, headers: Mapping[str, str] | None = None, **options: Any
    ) -> httpx.Response:
        try:
            reply = self._client.request(
                method,
                self._control_url + path,
                headers={"Authorization": f"Bearer {self._token}", **(headers or {})},
                timeout=_CONTROL_TIMEOUT,
                **options,
            )
        except httpx.HTTPError as error:
            raise AgentError(f"{self._control_url} does not answer: {error}") from error
        if reply.is_error:
            raise AgentError(
                f"{self._control_url} answered {reply.status_code}: {reply.text[:200]}"
            )
        return reply
