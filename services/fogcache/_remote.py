"""A running region, reached through its control API."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import httpx
from pydantic import SecretStr, ValidationError

from fogcache._errors import FogError, InputError
from fogcache._local import REGION_FILE
from fogcache._settings import PREFIX, check_http_url, read_secret
from fogcache._wire import Member, RegionStatus, from_json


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

    def call(self, method: str, path: str, body: Any = None, **query: str) -> httpx.Response:
        """Ask the first F-AP that answers."""
        problem = "the region has no F-AP"
        for url in self.control_urls:
            try:
                response = _client().request(
                    method,
                    url + path,
                    params=query,
                    json=body,
                    headers={"Authorization": f"Bearer {self.token}"},
                )
            except httpx.HTTPError as error:
                problem = f"{url} does not answer: {error}"
                continue
            if "cache-status" in response.headers:
                raise InputError(f"{url} is an F-AP's public port; give its control port")
            if response.status_code == 401:
                raise InputError(f"{url} refused the token")
            if response.status_code == 422:
                raise InputError(f"{url} refused the request: {response.text[:200]}")
            if response.is_error:
                raise FogError(f"{url} answered {response.status_code}: {response.text[:200]}")
            return response
        raise FogError(problem)


@cache
def _client() -> httpx.Client:
    return httpx.Client(timeout=httpx.Timeout(90, connect=3), trust_env=False)
