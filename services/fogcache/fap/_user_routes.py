"""The control routes that concern one user. A device calls them with that user's own token."""

import asyncio
import math
import time
from hashlib import blake2b
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Query, Request, Response
from pydantic import ValidationError

from fogcache._control_port import Bearer, Control
from fogcache._costs import count_signalling
from fogcache._errors import UnavailableError
from fogcache._wire import Farewell, Model, Upload, Visit, from_json
from fogcache.fap._node import Node
from fogcache.fap._peers import PeerError
from fogcache.policy._device import MAX_BRIEFED, Briefing, digest
from fogcache.policy._features import DIMENSION

_MAX_UPLOAD = 8192
_MAX_WEIGHT = 100.0
_PATIENCE = 10.0

Name = Annotated[
    str | None,
    Query(alias="user", min_length=1, description="Needed with the region's token."),
]


def add_user_routes(control: Control, node: Node) -> None:
    settings, peers, users = node.settings, node.peers, node.users
    broadcast = _Broadcast(node)

    async def whom(credentials: Bearer, name: Name = None) -> str:
        """The region's token acts for any user, and a user's token for that user alone."""
        token = credentials.credentials if credentials else ""
        named = users.identify(name.encode()) if name else None
        if node.tokens.accepts(token):
            if named is None:
                raise HTTPException(422, "name the user with ?user=")
            return named
        bearer = users.bearer_of(token)
        if bearer is None:
            raise HTTPException(
                401, "send a user's token from this region", {"WWW-Authenticate": "Bearer"}
            )
        if named not in (None, bearer):
            raise HTTPException(403, "a user's token acts only for that user")
        return bearer

    async def tell_predictor(route: str, message: object) -> bytes:
        try:
            return await peers.post(settings.predictor, route, message, bytes, _PATIENCE)
        except PeerError as error:
            raise UnavailableError(f"the predictor failed: {error}") from error

    async def part(farewell: Farewell) -> None:
        calls = (peers.call(fap, "forget", farewell, bytes, _PATIENCE) for fap in peers.members)
        replies = await asyncio.gather(*calls, return_exceptions=True)
        await tell_predictor("farewell", farewell)
        if failures := [str(reply) for reply in replies if isinstance(reply, Exception)]:
            raise UnavailableError(f"call again, since not every F-AP was reached: {failures[0]}")

    @control.api.post("/user/token")
    async def issue_token(user: Annotated[str, Query(min_length=1)]) -> dict[str, str]:
        """The token for a user's device. It is always the same, and nothing is stored."""
        return {"token": users.token_for(users.identify(user.encode()))}

    @control.user_api.post("/user/join", response_model=Briefing)
    async def join(
        user: Annotated[str, Depends(whom)],
        recent: Annotated[int, Query(ge=0, le=MAX_BRIEFED)] = 0,
    ) -> Response:
        """Join the region here, or hand over to here. The reply describes `recent` requests."""
        users.sight(user, time.time())
        if recent:
            await node.settled()
        briefing = await tell_predictor("visit", Visit(user, recent))
        count_signalling("device", len(briefing))
        return Response(briefing, media_type="application/json")

    @control.user_api.post("/user/leave", status_code=204)
    async def leave(user: Annotated[str, Depends(whom)]) -> None:
        """Leave the region now. The user's model is kept for the next visit."""
        await part(Farewell(user))

    @control.user_api.delete("/user", status_code=204)
    async def erase(user: Annotated[str, Depends(whom)]) -> None:
        """Leave, and erase the user's model, history and waiting samples."""
        await part(Farewell(user, erase=True))

    @control.user_api.put("/user/model", status_code=204, openapi_extra=_MODEL_SCHEMA)
    async def upload(user: Annotated[str, Depends(whom)], request: Request) -> None:
        """Replace the user's weights, in architecture II."""
        if settings.architecture != 2:
            raise HTTPException(409, "this region runs architecture I, and takes no uploads")
        model = await _read_model(request)
        if model.policy != settings.policy:
            raise HTTPException(409, f"this region takes models for {settings.policy}")
        await tell_predictor("upload", Upload(user, model))

    @control.user_api.get("/user/cached", response_class=Response)
    async def cached(user: Annotated[str, Depends(whom)], request: Request) -> Response:
        """The broadcast: each cached URL's 8-byte BLAKE2b digest. It keeps the user present."""
        users.sight(user, time.time())
        body, etag = broadcast.current()
        if request.headers.get("if-none-match") == etag:
            return Response(status_code=304, headers={"ETag": etag})
        count_signalling("device", len(body))
        return Response(body, media_type="application/octet-stream", headers={"ETag": etag})


class _Broadcast:
    """Made at most once a cycle, however many devices ask."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._made_at = -math.inf
        self._body = b""
        self._etag = ""

    def current(self) -> tuple[bytes, str]:
        if time.monotonic() - self._made_at > self._node.settings.cycle:
            self._made_at = time.monotonic()
            self._body = bytes.fromhex("".join(sorted(set(map(digest, self._node.replica.urls())))))
            self._etag = f'"{blake2b(self._body, digest_size=8).hexdigest()}"'
        return self._body, self._etag


async def _read_model(request: Request) -> Model:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_UPLOAD:
            raise HTTPException(413, f"a model is at most {_MAX_UPLOAD} bytes")
    count_signalling("device", len(body))
    try:
        model = from_json(Model, body)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"])) or "the body"
        raise HTTPException(422, f"{place}: {problem['msg']}") from error
    if len(model.weights) != DIMENSION:
        raise HTTPException(422, f"the dimension must be {DIMENSION}, not {len(model.weights)}")
    if not all(map(math.isfinite, model.weights)):
        raise HTTPException(422, "every weight must be finite")
    if max(map(abs, model.weights)) > _MAX_WEIGHT:
        raise HTTPException(422, f"every weight must lie within ±{_MAX_WEIGHT:g}")
    return model


_WEIGHTS = {
    "type": "array",
    "items": {"type": "number"},
    "minItems": DIMENSION,
    "maxItems": DIMENSION,
}
_MODEL = {
    "type": "object",
    "required": ["policy", "weights"],
    "properties": {"policy": {"type": "string"}, "weights": _WEIGHTS},
}
_MODEL_SCHEMA: dict[str, Any] = {
    "requestBody": {"required": True, "content": {"application/json": {"schema": _MODEL}}}
}
