from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogcache.rules import _bans
from fogcache.rules._bans import Ban, Bans
from fogcache.rules._dates import parse_date
from fogcache.rules._directives import request_directives
from fogcache.rules._headers import combine, end_to_end
from fogcache.rules._reuse import Reuse, may_replace_error, reuse
from fogcache.rules._routing import Route, Router
from fogcache.rules._selection import select
from fogcache.rules._storing import Defaults, Freshness, Refusal, judge, stored_headers, tags_of
from fogcache.rules._variants import variant

NOW = 1_800_000_000.0


def date(offset):
    return formatdate(NOW + offset, usegmt=True)


def lines(text):
    return [
        tuple(line.split(": ", 1)) for line in text.replace("cc:", "cache-control:").splitlines()
    ]


def fields(text):
    return combine(lines(text))


def verdict(response, request="", status=200, **defaults):
    """Seconds of freshness left, or the refusal."""
    found = judge(fields(request), status, fields(response), NOW, NOW, Defaults(**defaults))
    return found if isinstance(found, Refusal) else found.lifetime - found.age(NOW)


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("cc: max-age=60", 60),
        ('cc: MAX-AGE="0060"', 60),
        ("cc: max-age=60, s-maxage=5", 5),
        ("cc: max-age=60, max-age=5", 60),
        ("cc: ,, foo, max-age=60 ,", 60),
        ("cc: max-age=" + "9" * 5000, 2**31),
        ('cc: x="a, no-store, max-age=1", max-age=60', 60),
        ('cc: x="max-age=60"', Refusal.NO_LIFETIME),
        *(
            (f"cc: max-age{rest}", Refusal.NO_LIFETIME)
            for rest in ("", "=-1", "='6'", "=6.0", "=6a", " =6", "= 6")
        ),
        ("cc: max-age=60\nage: 20", 40),
        ("cc: max-age=60\nage: 20, 0\nage: 0", 40),
        ("cc: max-age=60\nage: -20", 60),
        ("cc: max-age=60\nage: 70", -10),
        (f"cc: max-age=60\ndate: {date(-9)}", 51),
        (f"cc: max-age=60\ndate: {date(900)}", 60),
        (f"expires: {date(30)}", 30),
        (f"expires: {date(930)}\ndate: {date(900)}", 30),
        (f"expires: {date(30)}\ndate: soon", 30),
        (f"expires: {date(-30)}\ncc: max-age=60", 60),
        (f"expires: {date(30)}\nexpires: {date(40)}", Refusal.NO_LIFETIME),
        (f"expires: 0\nlast-modified: {date(-1000)}", 0),
        (f"last-modified: {date(-1000)}", 100),
        (f"last-modified: {date(-(10**8))}", 86400),
        ('etag: "a"', 0),
        ('cc: max-age=60, no-cache\netag: "a"', 0),
        ('cc: max-age=60, no-cache="a", no-cache', Refusal.NO_LIFETIME),
        ("cc: public", Refusal.NO_LIFETIME),
        ('cc: private="x", max-age=60', Refusal.PRIVATE),
        ("cc: max-age=60\ncc: No-Store", Refusal.NO_STORE),
        ("cc: max-age=60, no-store, must-understand", 60),
        ("cc: max-age=60\nset-cookie: a=b", Refusal.SET_COOKIE),
        ('cc: max-age=60, no-cache="Set-Cookie"\nset-cookie: a=b', 60),
        ("cc: max-age=60\nvary: accept\nvary: , *", Refusal.VARY),
        ("cc: max-age=60\nvary: X-Forwarded-For", Refusal.VARY),
        ("cc: no-store\ncdn-cache-control: max-age=60", 60),
        ("cc: max-age=60\ncdn-cache-control: private", Refusal.PRIVATE),
        ("cc: max-age=60\ncdn-cache-control: max-age=5, x=(1 2);y", 5),
        ("cc: max-age=60\ncdn-cache-control: max-age=5, &", 60),
        ('cc: max-age=60\ncdn-cache-control: max-age="5"', 60),
        (f"expires: {date(30)}\ncdn-cache-control: public", Refusal.NO_LIFETIME),
    ],
)
def test_what_is_stored_and_for_how_long(response, expected):
    assert verdict(response) == expected


@pytest.mark.parametrize(
    ("status", "response", "expected"),
    [
        *((status, "cc: max-age=60", 60) for status in (204, 299, 302, 404, 500, 599)),
        *((status, f"last-modified: {date(-600)}", 60) for status in (203, 301, 404, 410, 501)),
        *(
            (status, f"last-modified: {date(-600)}", Refusal.NO_LIFETIME)
            for status in (201, 302, 403, 503)
        ),
        (599, f"last-modified: {date(-600)}\ncc: public", 60),
        (599, "cc: max-age=60, must-understand", Refusal.STATUS),
        *((status, "cc: max-age=60", Refusal.STATUS) for status in (206, 304, 412, 429)),
    ],
)
def test_statuses(status, response, expected):
    assert verdict(response, status=status) == expected


@pytest.mark.parametrize(
    ("response", "asked", "expected"),
    [
        ("cc: public, max-age=60", "authorization: x", 60),
        ("cc: s-maxage=60", "authorization: x", 60),
        ("cc: must-revalidate, max-age=60", "authorization: x", 60),
        ("cc: max-age=60", "authorization: x", Refusal.AUTHORIZATION),
        ("cc: public, private, max-age=60", "authorization: x", Refusal.PRIVATE),
        ("cc: max-age=60", "cc: no-store", Refusal.NO_STORE),
    ],
)
def test_what_the_request_forbids(response, asked, expected):
    assert verdict(response, asked) == expected


def test_the_operators_defaults_never_override_the_origin():
    assert verdict("", lifetime=7) == 7
    assert verdict("cc: max-age=0", lifetime=7) == Refusal.NO_LIFETIME
    assert verdict("", status=404, lifetime=7) == Refusal.NO_LIFETIME
    assert verdict("", if_error=60) == Refusal.NO_LIFETIME
    assert verdict(f"last-modified: {date(-1000)}", max_heuristic=0) == 0


def test_a_slow_response_is_older_by_its_delay():
    assert (
        judge({}, 200, fields("cc: max-age=60\nage: 5"), NOW - 3, NOW, Defaults()).born == NOW - 8
    )


def test_withheld_fields_are_not_stored_and_tags_are_read():
    response = 'cc: no-cache="A, b"\na: 1\nb: 2\nage: 1\nsurrogate-key: x  y\ncache-tag: y, z z'
    kept = [name for name, _ in stored_headers(lines(response), fields(response))]
    assert kept == ["cache-control", "surrogate-key", "cache-tag"]
    assert tags_of(fields(response)) == ["x", "y", "z z"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Sun, 06 Nov 1994 08:49:37 GMT", 784111777),
        ("SUN, 06 NOV 1994 08:49:37 gmt", 784111777),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 784111777),
        ("Sun Nov  6 08:49:37 1994", 784111777),
        ("Thursday, 18-Aug-50 02:01:18 GMT", 2544400878),
        ("Sun, 06 Nov 1994 08:49:37 UTC", None),
        ("Sun, 06 Nov 94 08:49:37 GMT", None),
        ("Sun, 06 Nov 1994 8:49:37 GMT", None),
        ("Sun, 31 Nov 1994 08:49:37 GMT", None),
    ],
)
def test_dates(text, expected):
    assert parse_date(text, NOW) == expected


@pytest.mark.parametrize(
    ("response", "asked", "age", "expected"),
    [
        ("", "", 59, Reuse.FRESH),
        ("", "", 60, Reuse.VALIDATE),
        ("", "cc: no-cache", 0, Reuse.VALIDATE),
        ("", "pragma: no-cache", 0, Reuse.VALIDATE),
        ("", "pragma: no-cache\ncc: x", 0, Reuse.FRESH),
        ("", "cc: max-age=0", 0, Reuse.VALIDATE),
        ("", "cc: max-age=20", 10, Reuse.FRESH),
        ("", "cc: min-fresh=55", 10, Reuse.VALIDATE),
        ("", "cc: max-stale", 9999, Reuse.STALE),
        ("", "cc: max-stale=20", 70, Reuse.STALE),
        ("", "cc: max-stale=5", 70, Reuse.VALIDATE),
        *(
            (each, "cc: max-stale", 70, Reuse.VALIDATE)
            for each in ("must-revalidate", "proxy-revalidate", "s-maxage=60")
        ),
        ("stale-while-revalidate=20", "", 70, Reuse.STALE_WHILE_REVALIDATING),
        ("stale-while-revalidate=20", "", 81, Reuse.VALIDATE),
        ("stale-while-revalidate=20", "cc: max-age=100", 70, Reuse.VALIDATE),
        ("stale-while-revalidate=20, must-revalidate", "", 70, Reuse.VALIDATE),
    ],
)
def test_what_a_request_accepts(response, asked, age, expected):
    freshness = judge({}, 200, fields(f"cc: max-age=60, {response}"), NOW, NOW, Defaults())
    assert reuse(request_directives(fields(asked)), freshness, NOW + age) is expected


def test_either_side_may_open_the_window_for_errors():
    assert may_replace_error({}, Freshness(NOW, 60, if_error=20), NOW + 79)
    assert not may_replace_error({}, Freshness(NOW, 60, if_error=20), NOW + 81)
    assert may_replace_error({"stale-if-error": "20"}, Freshness(NOW, 60), NOW + 79)
    assert not may_replace_error(
        {"stale-if-error": "20"}, Freshness(NOW, 60, strict=True), NOW + 79
    )


@given(st.lists(st.text(), min_size=5, max_size=5))
def test_no_field_value_breaks_the_rules(values):
    names = ("cache-control", "cdn-cache-control", "date", "expires", "age")
    response = dict(zip(names, values, strict=True))
    found = judge(response, 200, response, NOW, NOW, Defaults())
    assert isinstance(found, Refusal) or found.lifetime >= 0
    request = dict(
        zip(("range", "if-range", "if-none-match", "if-modified-since"), values, strict=False)
    )
    assert select("GET", request, 200, [], response, 10, NOW, "b").status in (200, 206, 304, 416)


@pytest.mark.parametrize(
    ("name", "one", "other", "same"),
    [
        ("accept-encoding", "gzip, br", "BR;q=1.0,x-gzip", True),
        ("accept-encoding", "gzip;q=0.50", "gzip ; q=0.5", True),
        ("accept-encoding", "gzip, br", "gzip, br;q=0", False),
        ("accept-encoding", "", None, False),
        ("accept-language", "en, DE", "en,de", True),
        ("accept-language", "en, de", "de, en", False),
        ("x-custom", "a", "A", False),
    ],
)
def test_variants(name, one, other, same):
    digests = {variant([name], {} if value is None else {name: value}) for value in (one, other)}
    assert (len(digests) == 1) is same


@pytest.mark.parametrize(
    ("asked", "status", "spans"),
    [
        ("range: bytes=0-9", 206, [(0, 10)]),
        ("range: BYTES=90-500", 206, [(90, 100)]),
        ("range: bytes=-500", 206, [(0, 100)]),
        ("range: bytes=0-1, 200-, 98-", 206, [(0, 2), (98, 100)]),
        ("range: bytes=100-", 416, []),
        ("range: bytes=-0", 416, []),
        ("range: bytes=9-0", 200, [(0, 100)]),
        ("range: bytes=0-,0-", 200, [(0, 100)]),
        ("range: lines=0-9", 200, [(0, 100)]),
        ('range: bytes=0-9\nif-range: "v1"', 206, [(0, 10)]),
        ('range: bytes=0-9\nif-range: W/"v1"', 200, [(0, 100)]),
        (f"range: bytes=0-9\nif-range: {date(-50)}", 206, [(0, 10)]),
        (f"range: bytes=0-9\nif-range: {date(-40)}", 200, [(0, 100)]),
        ('if-none-match: "v0", W/"v1"\nrange: bytes=0-9', 304, []),
        ("if-none-match: *", 304, []),
        (f'if-none-match: "v0"\nif-modified-since: {date(0)}', 200, [(0, 100)]),
        (f"if-modified-since: {date(-50)}", 304, []),
        (f"if-modified-since: {date(-51)}", 200, [(0, 100)]),
    ],
)
def test_ranges_and_conditions(asked, status, spans):
    stored = f'etag: "v1"\nlast-modified: {date(-50)}\ndate: {date(0)}'
    found = select("GET", fields(asked), 200, lines(stored), fields(stored), 100, NOW, "b")
    assert (found.status, [part for part in found.parts if isinstance(part, tuple)]) == (
        status,
        spans,
    )


def test_hop_by_hop_fields_include_those_that_connection_names():
    assert end_to_end(lines("connection: close, X-A\nx-a: 1\nte: x\nx-b: 2")) == [("x-b", "2")]


@pytest.mark.parametrize(
    ("host", "target", "origin"),
    [
        ("A.example:8100", "/api/x", "host"),
        ("other", "/api/x?to=/../y", "api"),
        ("other", "/api/v2/x", "v2"),
        ("other", "/api/a/../b", "api"),
        ("other", "/elsewhere", None),
        *(
            ("other", path, None)
            for path in ("/api/../secret", "/api/%2e%2E/s", "/api/..%2fs", "/api/..;/s")
        ),
    ],
)
def test_routes(host, target, origin):
    router = Router(
        [Route("", "/api/", "api"), Route("", "/api/v2/", "v2"), Route("a.example", "/", "host")]
    )
    assert getattr(router.route(host, target), "origin", None) == origin


def test_a_ban_covers_only_what_was_fetched_before_it_and_is_bounded(monkeypatch):
    monkeypatch.setattr(_bans, "_MAX_EXACT", 2)
    bans = Bans()
    bans.add(Ban(["/a"], ["/p/"], ["t"], before=10))
    for url, tags in (("/a", []), ("/p/x", []), ("/z", ["s", "t"])):
        assert bans.covers(url, tags, 10)
        assert not bans.covers(url, tags, 11)
    assert bans.admits("/ab", ["s"], 5)
    bans.add(Ban(["/b", "/c"], before=20))
    assert not bans.admits("/a", [], 10)
