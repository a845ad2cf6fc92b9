"""Seeded properties of every parser: any input gives a value or a clear error, never a crash."""

import asyncio
import contextlib
import math
from decimal import Decimal

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fogcache._catalogue import read_catalogue
from fogcache._errors import InputError
from fogcache._planning_files import read_coverage, read_source
from fogcache._settings import KNOWN, FapSettings, PredictorSettings, load
from fogcache._units import Capacity, parse_duration, parse_size
from fogcache.fap._connection import Connection
from fogcache.fap._exchange import Response
from fogcache.fap._metrics import Outcome
from fogcache.policy._features import MAX_FEATURES, parse_features
from fogcache.policy.planning._slots import SlotLength
from fogcache.rules._dates import parse_date, parse_seconds
from fogcache.rules._routing import Route, Router
from fogcache.rules._selection import select
from fogcache.rules._storing import Defaults, Freshness, judge
from fogload.traces._detect import read_trace
from test_settings import VALID

NUMBERS = "0 1 -1 9 1.5 1e999 nan ٣ ² s m MiB "
SIGNS = '/ // .. = , ; : - " \\ % %2e # ? [ ] @ é '
FIELDS = "max-age s-maxage no-cache bytes Sun 06 Nov 1994 08:49:37 GMT http:// redis:// a "
NAMES = "key user time kind name x y url features fap redis+cluster:// GET"
WORDS = [*(NUMBERS + SIGNS + FIELDS + NAMES).split(), " ", "\t", "9" * 400, "9" * 5000]
texts = st.sampled_from(WORDS) | st.lists(st.sampled_from(WORDS), max_size=6).map("".join)
texts |= st.text(max_size=20)
tables = st.lists(st.lists(texts, max_size=4).map(",".join), max_size=5).map("\n".join)
with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@given(texts)
def test_quantities_are_finite_or_refused(text):
    for parse in (parse_size, parse_duration):
        with contextlib.suppress(InputError):
            assert 0 <= parse(text) < 10**30
    for kind in (Capacity, SlotLength):
        with contextlib.suppress(InputError):
            assert kind.parse(str(parsed := kind.parse(text))) == parsed


@given(st.decimals(0, 10**6, places=2))
def test_a_size_means_what_it_says(number):
    assert parse_size(f"{number} KiB") == int(number * Decimal(1024))


@settings(max_examples=300)
@given(st.sampled_from(KNOWN), texts)
def test_a_setting_is_taken_or_named(name, value):
    for kind in (FapSettings, PredictorSettings):
        try:
            load(kind, VALID | {name.upper(): value})
        except InputError as error:
            assert "FOGCACHE_" in str(error)


@settings(max_examples=200)
@given(texts, texts, texts)
def test_any_fields_give_a_verdict_and_a_range_inside_the_object(first, second, third):
    assert (parse_seconds(first) or 0) >= 0
    assert math.isfinite(parse_date(first, 0) or 0)
    features = parse_features(first)
    assert len(features) <= MAX_FEATURES
    assert all(0 <= value <= 1 for value in features.values())
    for names in (("cache-control", "age", "date"), ("cdn-cache-control", "vary", "expires")):
        verdict = judge(
            {}, 200, dict(zip(names, (first, second, third), strict=True)), 0, 1, Defaults()
        )
        assert not isinstance(verdict, Freshness) or math.isfinite(verdict.born + verdict.lifetime)
    asked = {"range": f"bytes={first}", "if-none-match": second, "if-modified-since": third}
    parts = select("GET", asked, 200, [], {}, 10, 0, "-").parts
    assert all(0 <= part[0] < part[1] <= 10 for part in parts if isinstance(part, tuple))


@given(texts, texts)
def test_a_request_reaches_only_a_configured_origin(host, path):
    routes = [Route("a", "/", "http://one"), Route("", "/api/", "http://two")]
    assert Router(routes).route(host, f"/{path}") in [*routes, None]
    assert isinstance(Router(routes).locate(path), list | None)


@with_files
@pytest.mark.parametrize(
    ("read", "header"),
    [
        (read_trace, "key,time,size\n"),
        (read_trace, ""),
        (read_catalogue, "url,features\n"),
        (read_coverage, "kind,name,x,y\nfap,"),
        (read_source, "user,key,rating\n"),
    ],
)
@given(tables | st.binary(max_size=60))
def test_a_file_is_read_or_the_cause_is_named(tmp_path, read, header, rows):
    data = rows if isinstance(rows, bytes) else rows.encode()
    (tmp_path / "file").write_bytes(header.encode() + data)
    try:
        assert read(tmp_path / "file") is not None
    except InputError as error:
        assert "file" in str(error)


class Echo:
    """Both the handler and the transport of a connection."""

    def __init__(self):
        self.sent, self.closed = b"", False

    async def answer(self, exchange):
        body = exchange.target.encode("latin-1")
        body += b"".join([chunk async for chunk in exchange.upload]) if exchange.upload else b""
        return Response(200, [("content-length", str(len(body)))], Outcome.PASS, "", body)

    def sign(self, response):
        return [line for line in response.headers if line[0] != "date"]

    def writelines(self, lines):
        self.sent += b"".join(lines)

    def is_closing(self):
        return self.closed

    def __getattr__(self, name):
        return lambda *_: None


requests = st.sampled_from(
    [
        b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n",
        b"POST /b HTTP/1.1\r\nHost: a\r\nContent-Length: 19\r\n\r\nGET /x HTTP/1.1\r\n\r\n",
        b"PUT /c HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nq\r\n0\r\nT: 1\r\n\r\n",
        b"GET /d HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
        b"POST /e HTTP/1.1\r\nContent-Length: 4\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    ]
)


@given(st.lists(requests, min_size=1, max_size=5).map(b"".join), st.integers(1, 40))
def test_a_connection_answers_the_same_however_the_bytes_are_cut(data, step):
    async def feed(size):
        connection = Connection(echo := Echo(), set())
        connection.connection_made(echo)
        for start in range(0, len(data), size):
            connection.data_received(data[start : start + size])
        for _ in range(50):
            await asyncio.sleep(0)
        return echo.sent

    whole = asyncio.run(feed(len(data)))
    assert whole == asyncio.run(feed(step))
    assert whole.startswith(b"HTTP/1.1 ")
    assert b"\r\n\r\n/x" not in whole
