"""Checks a request, and settles where it belongs, whose it is and when it counts as made."""

import contextlib
import math
from urllib.parse import urlsplit

from fogcache._settings import FapSettings
from fogcache._tokens import Tokens
from fogcache._wire import NEIGHBOUR_HEADER, TIME_HEADER, TOKEN_HEADER, USER_TOKEN_HEADER
from fogcache.fap._exchange import Exchange, Response, refusal
from fogcache.fap._identity import Identity
from fogcache.fap._users import Users
from fogcache.rules._headers import combine, end_to_end
from fogcache.rules._routing import Router

_MAX_HOPS = 10


class Gate:
    def __init__(self, settings: FapSettings, router: Router, users: Users, tokens: Tokens) -> None:
        self._router = router
        self._users = users
        self._tokens = tokens
        self._identity = Identity(settings.user_header, settings.trusted_proxies, tokens)

    def check(self, exchange: Exchange) -> Response | None:
        """Return a refusal, or None to let the request in."""
        if exchange.fields.get("connection", "close") not in ("close", "keep-alive"):
            # The origin will not see the fields that it names, so they must not choose a variant.
            exchange.headers = end_to_end(exchange.headers)
            exchange.fields = combine(exchange.headers)
        fields = exchange.fields
        if ("host" not in fields and exchange.version == "1.1") or "," in exchange.authority:
            return refusal(400, "A request needs exactly one Host.")  # RFC 9112 section 3.2
        if not exchange.target.startswith("/") and not _make_relative(exchange):
            return refusal(400, "The request target must be a path.")
        if "#" in exchange.target or not exchange.target.isascii():
            exchange.target = _escape(exchange.target.partition("#")[0])
        route = self._router.route(exchange.authority, exchange.target)
        if route is None:
            return refusal(421, "No origin is configured for this host and path.")
        exchange.route, exchange.url = route, route.host + exchange.target
        if "via" in fields and fields["via"].count(",") >= _MAX_HOPS:
            return refusal(508, "The request has passed too many proxies; is there a loop?")
        if TIME_HEADER in fields and (refused := self._set_time(exchange)):
            return refused

        if USER_TOKEN_HEADER not in fields:
            name = self._identity.name(exchange)
            exchange.user = self._users.identify(name.encode("latin-1"))
        elif user := self._users.bearer_of(fields[USER_TOKEN_HEADER]):
            exchange.user = user
        else:
            return refusal(403, "X-Fog-User-Token is not this region's.")
        if not exchange.lockstep and NEIGHBOUR_HEADER not in fields:
            self._users.sight(exchange.user, exchange.time)
        return None

    def _set_time(self, exchange: Exchange) -> Response | None:
        if not self._tokens.accepts(exchange.fields.get(TOKEN_HEADER, "")):
            return refusal(403, "X-Fog-Time needs X-Fog-Token.")
        claimed = math.nan
        with contextlib.suppress(ValueError):
            claimed = float(exchange.fields[TIME_HEADER])
        if not math.isfinite(claimed):
            return refusal(400, "X-Fog-Time must be Unix time.")
        exchange.time, exchange.lockstep = claimed, True
        return None


def _make_relative(exchange: Exchange) -> bool:
    """An absolute target's host takes the place of Host. Like Host, it can only choose a route."""
    try:
        parts = urlsplit(exchange.target)
    except ValueError:
        return False
    exchange.authority = parts.netloc
    exchange.target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    return parts.scheme in ("http", "https") and bool(parts.netloc)


def _escape(target: str) -> str:
    return "".join(each if each.isascii() else f"%{ord(each):02X}" for each in target)
