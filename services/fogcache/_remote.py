"""A running region, reached through its control API."""

import json
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import httpx
from pydantic import SecretStr, ValidationError

from fogcache._errors import FogError, InputError
from fogcache._local import REGION_FILE
from fogcache._overview import RegionStatus
from fogcache._settings import PREFIX, read_secret
from fogcache._values import check_http_url
from fogcache._wire import Member, from_json

_STALLED = 120.0


@dataclass(slots=True)
class _RegionFile:
    token: str
    faps: list[Member]


@dataclass(frozen=True, slots=True)
class Remote:
    control_urls: list[str]
    token: str

    @classmethod
    def locate(cls, where: str) -> Self:
        """`where` is a region.json, its folder, or an F-AP's control URL."""
        if "://" in where:
            file = os.environ.get(f"{PREFIX}TOKEN_FILE")
            given = SecretStr(os.environ.get(f"{PREFIX}TOKEN", ""))
            token = read_secret("token", given, Path(file) if file else None)
            try:
                return cls([check_http_url(where)], token.get_secret_value())
            except InputError as error:
                raise InputError(f"the region's address is wrong: {error}") from error
        path = Path(where) / REGION_FILE if Path(where).is_dir() else Path(where)
        try:
            region = from_json(_RegionFile, path.read_bytes())
        except OSError as error:
            raise InputError(
                f"cannot read {path}: {error.strerror}; is `fogcache up` running?"
            ) from error
        except ValidationError as error:
            raise InputError(f"{path} is not a region file") from error
        return cls([fap.control_url for fap in region.faps], region.token)

    def status(self) -> RegionStatus:
        try:
            return from_json(RegionStatus, self.call("GET", "/status").content)
        except ValidationError as error:
            raise InputError(f"{self.control_urls[0]} is not an F-AP's control port") from error

    def user_token(self, user: str) -> str:
        return str(self.call("POST", "/user/token", user=user).json()["token"])

    def wait_until_drained(self, name: str) -> None:
        left, since = -1, time.monotonic()
        while True:
            fap = next((each for each in self.status().faps if each.name == name), None)
            if not (fap and fap.draining):
                raise FogError(f"{name} is not draining: {fap.problem if fap else 'it has left'}")
            if fap.pieces != left:
                left, since = fap.pieces, time.monotonic()
            # The head hears of the drain at its next heartbeat, and may place a piece until then.
            if not left and time.monotonic() - since > 1:
                return
            if time.monotonic() - since > _STALLED:
                raise FogError(f"{name} still holds {left:,} pieces; is there room for them?")
            time.sleep(0.25)

    def lines(self, path: str) -> Iterator[str]:
        """A streamed reply from a private route."""
        response = self.call("POST", path, _stream=True)
        try:
            yield from response.iter_lines()
        except httpx.HTTPError as error:
            raise FogError(f"the reply broke off: {error}") from error
        finally:
            response.close()

    def call(
        self, method: str, path: str, body: Any = None, *, _stream: bool = False, **query: str
    ) -> httpx.Response:
        """Ask the first F-AP that answers."""
        problem = "the region has no F-AP"
        for url in self.control_urls:
            try:
                request = _client().build_request(
                    method,
                    url + path,
                    params=query,
                    content=json.dumps(body),
                    headers={
                        "Authorization": f"Bearer {self.token}",
                        "Content-Type": "application/json",
                    },
                )
                response = _client().send(request, stream=_stream)
                cause = _cause(response) if response.is_error else ""
            except httpx.HTTPError as error:
                problem = f"{url} does not answer: {error}"
                continue
            if "cache-status" in response.headers:
                raise InputError(f"{url} is an F-AP's public port; give its control port")
            if response.status_code == 401:
                raise InputError(f"{url} refused the token")
            if response.status_code in (404, 413, 422):
                raise InputError(f"{url} refused the request: {cause}")
            if response.is_error:
                raise FogError(f"{url} answered {response.status_code}: {cause}")
            return response
        raise FogError(problem)


def _cause(response: httpx.Response) -> str:
    try:
        return str(json.loads(response.read())["detail"])[:300]
    except (ValueError, KeyError, TypeError):
        return response.text[:300]


@cache
def _client() -> httpx.Client:
    return httpx.Client(timeout=httpx.Timeout(90, connect=3), trust_env=False)
