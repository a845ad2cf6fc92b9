"""The kinds of value that a setting can have, each read from text and checked."""

import re
from collections.abc import Callable
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
)
from pydantic_settings import NoDecode

from fogcache._errors import InputError
from fogcache._units import Capacity, parse_duration, parse_size
from fogcache.policy.planning._slots import SlotLength
from fogcache.rules._routing import Route, as_sent

_ROUTE = re.compile(r"([A-Za-z0-9._-]*)(/[^=?]*)?=(.*)")


def _from_text(parse: Callable[[str], Any]) -> Callable[[Any], Any]:
    return lambda value: parse(value) if isinstance(value, str) else value


def _split(text: str) -> list[str]:
    return text.replace(",", " ").split()


def check_http_url(url: str) -> str:
    try:
        parts = urlsplit(url.strip())
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or any(character.isspace() for character in url.strip()):
        raise InputError("it must be a URL like http://host:port or https://host")
    if parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc:
        raise InputError("it must be only scheme://host[:port], with no path or credentials")
    return f"{parts.scheme}://{parts.netloc}"


def _parse_routes(text: str) -> list[Route]:
    routes = []
    for item in _split(text):
        if not (match := _ROUTE.fullmatch(item)) or item.startswith("="):
            raise InputError(
                "write each like example.org=URL, /api/=URL or example.org/api/=URL, with no port"
            )
        routes.append(Route(match[1].lower(), as_sent(match[2] or "/"), check_http_url(match[3])))
    if len({(route.host, route.prefix) for route in routes}) < len(routes):
        raise InputError("it names one host and prefix twice")
    return routes


def _check_redis_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("redis", "rediss", "unix") or parts.port == 0:
        raise InputError("it must be a URL like redis://host:6379")
    return url


def _check_region_url(url: str) -> str:
    parts = urlsplit(url)
    scheme, _, kind = parts.scheme.partition("+")
    if not kind:
        return _check_redis_url(url)
    paths = {"sentinel": r"/[^/]+(/[0-9]*)?", "cluster": r"/?"}
    hosts = [urlsplit(f"//{each}") for each in parts.netloc.rpartition("@")[2].split(",")]
    if not (
        scheme in ("redis", "rediss")
        and kind in paths
        and re.fullmatch(paths[kind], parts.path)
        and all(host.hostname and host.port != 0 for host in hosts)
    ):
        raise InputError(
            "it must be like redis+sentinel://host:26379,host:26379/NAME or "
            "redis+cluster://host:6379,host:6379"
        )
    return url


def _parse_networks(text: str) -> list[IPv4Network | IPv6Network]:
    return [ip_network(each, strict=False) for each in _split(text)]


Size = Annotated[int, BeforeValidator(_from_text(parse_size)), Field(ge=0)]
Duration = Annotated[float, BeforeValidator(_from_text(parse_duration)), Field(ge=0)]
Period = Annotated[Duration, Field(gt=0)]
Port = Annotated[int, Field(ge=1, le=65535)]
Count = Annotated[int, Field(ge=1)]
HttpUrl = Annotated[str, AfterValidator(check_http_url)]
RedisUrl = Annotated[str, AfterValidator(_check_redis_url)]
RegionUrl = Annotated[str, AfterValidator(_check_region_url)]
Amount = Annotated[Capacity, NoDecode, PlainValidator(_from_text(Capacity.parse))]
Slot = Annotated[SlotLength, NoDecode, PlainValidator(_from_text(SlotLength.parse))]
Routes = Annotated[list[Route], NoDecode, BeforeValidator(_from_text(_parse_routes))]
HttpUrls = Annotated[list[HttpUrl], NoDecode, BeforeValidator(_from_text(_split))]
Networks = Annotated[
    list[IPv4Network | IPv6Network], NoDecode, BeforeValidator(_from_text(_parse_networks))
]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], BeforeValidator(_from_text(str.lower))
]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
