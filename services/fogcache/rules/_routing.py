"""Which configured origin a request belongs to, and the URL that it is cached under.

That URL is the path and query as sent, so it is the same at every F-AP. Only where a route names a
host does the host come first: "example.org/a?b".
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote, unquote, urljoin, urlsplit

_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))
_PORT = re.compile(r":[0-9]*$")


@dataclass(frozen=True, slots=True)
class Route:
    """An empty `host` matches any."""

    host: str
    prefix: str
    origin: str


class Router:
    def __init__(self, routes: Iterable[Route]) -> None:
        self.routes = sorted(routes, key=lambda r: (not r.host, -len(r.prefix), r.host, r.prefix))
        first = self.routes[0]
        self._only = (
            first if len(self.routes) == 1 and not first.host and first.prefix == "/" else None
        )

    def describe(self) -> str:
        if self._only:
            return self._only.origin
        return ", ".join(f"{route.host}{route.prefix}={route.origin}" for route in self.routes)

    def route(self, authority: str, target: str) -> Route | None:
        """None also for a path like /public/../secret, which the origin would read as another's."""
        if self._only:
            return self._only
        host, path = _PORT.sub("", authority).lower().rstrip("."), target.partition("?")[0]
        route = self._match(host, path)
        return route if route is self._match(host, _resolve(path)) else None

    def locate(self, url: str) -> list[str] | None:
        """The cache's names for a full URL, or for a path on any host. None if it is neither."""
        hosts = {route.host for route in self.routes}
        if url.startswith("/"):
            return [host + as_sent(url) for host in hosts]
        try:
            parts = urlsplit(url)
        except ValueError:
            return None
        if not parts.hostname:
            return None
        target = as_sent(_target(parts.path, parts.query))
        route = self.route(parts.netloc, target)
        own = hosts & {parts.hostname} | ({route.host} if route else hosts & {""})
        return [host + target for host in own]

    def affected(self, route: Route, authority: str, target: str, reference: str) -> str | None:
        """The URL that a Location names, if it is on the request's own site (RFC 9111 4.4)."""
        try:
            parts = urlsplit(urljoin(route.origin + target, reference))
        except ValueError:
            return None
        if parts.netloc.lower() not in (authority.lower(), urlsplit(route.origin).netloc.lower()):
            return None
        other = _target(parts.path, parts.query)
        return route.host + other if self.route(authority, other) is route else None

    def _match(self, host: str, path: str) -> Route | None:
        for route in self.routes:
            if route.host in ("", host) and path.startswith(route.prefix):
                return route
        return None


def as_sent(url: str) -> str:
    """A URL as a client puts it on the wire: /café becomes /caf%C3%A9."""
    return quote(url, safe=_PRINTABLE)


def _target(path: str, query: str) -> str:
    return (path or "/") + (f"?{query}" if query else "")


def _resolve(path: str) -> str:
    """The path as the most lenient origin would read it, if it climbs at all."""
    segments = [each.partition(";")[0] for each in re.split(r"[/\\]", unquote(path))]
    if ".." not in segments:
        return path
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            kept[-1:] = []
        elif segment not in ("", "."):
            kept.append(segment)
    return "/" + "/".join(kept) + ("/" if kept and segments[-1] in ("", ".", "..") else "")
