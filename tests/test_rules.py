from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogcache.rules._freshness import Freshness, Refusal, directives, judge, may_reuse
from fogcache.rules._headers import end_to_end
from fogcache.rules._selection import Selection, select

NOW = 1_800_000_000.0


def fields(text):
    return [tuple(line.split(": ", 1)) for line in text.splitlines()]


def verdict(response, request="", status=200, default=0):
    return judge(
        fields(request), status, fields(response), sent=NOW, received=NOW, default_lifetime=default
    )


@pytest.mark.parametrize(
    ("response", "asked", "expected"),
    [
        ("cache-control: max-age=60", "", Freshness(NOW, 60)),
        ('cache-control: MAX-AGE="60"', "", Freshness(NOW, 60)),
        ("cache-control: max-age=60, s-maxage=5", "", Freshness(NOW, 5)),
        ("cache-control: max-age=60\nage: 20", "", Freshness(NOW - 20, 60)),
        (f"cache-control: max-age=60\ndate: {formatdate(NOW - 9)}", "", Freshness(NOW - 9, 60)),
        (f"expires: {formatdate(NOW + 30, usegmt=True)}", "", Freshness(NOW, 30)),
        ("cache-control: max-age=" + "9" * 5000, "", Freshness(NOW, 2**31)),
        ('cache-control: x="a, no-store", max-age=60', "", Freshness(NOW, 60)),
        ("cache-control: public, max-age=60", "authorization: x", Freshness(NOW, 60)),
        ("cache-control: s-maxage=60", "authorization: x", Freshness(NOW, 60)),
        ("cache-control: max-age=60", "authorization: x", Refusal.AUTHORIZATION),
        ("cache-control: public, private, max-age=60", "authorization: x", Refusal.PRIVATE),
        ('cache-control: private="x", max-age=60', "", Refusal.PRIVATE),
        ("cache-control: max-age=60\ncache-control: No-Store", "", Refusal.NO_STORE),
        ("cache-control: max-age=60", "cache-control: no-store", Refusal.NO_STORE),
        ("cache-control: max-age=60, no-cache", "", Refusal.NO_CACHE),
        ("cache-control: max-age=60\nset-cookie: a=b", "", Refusal.SET_COOKIE),
        ("cache-control: max-age=60\nvary: accept, *", "", Refusal.VARY),
        ("cache-control: max-age=60\nage: 60", "", Refusal.EXPIRED),
        ("cache-control: max-age=-1", "", Refusal.EXPIRED),
        ("expires: 0", "", Refusal.EXPIRED),
        ("cache-control: public", "", Refusal.NO_LIFETIME),
    ],
)
def test_what_is_stored_and_for_how_long(response, asked, expected):
    assert verdict(response, asked) == expected


def test_a_default_lifetime_never_overrides_the_origin():
    assert verdict("", default=7) == Freshness(NOW, 7)
    assert verdict("cache-control: max-age=0", default=7) == Refusal.EXPIRED
    assert verdict("", status=500, default=7) == Refusal.STATUS


@pytest.mark.parametrize(
    ("asked", "stored", "expected"),
    [
        ("", "", True),
        ("cache-control: no-cache", "", False),
        ("cache-control: max-age=5", "", False),
        ("cache-control: max-age=50", "", True),
        ("authorization: x", "cache-control: max-age=60", False),
        ("authorization: x", "cache-control: public", True),
    ],
)
def test_what_a_request_accepts(asked, stored, expected):
    assert may_reuse(fields(asked), fields(stored), age=10) is expected


@given(st.text(), st.text(), st.text())
def test_no_field_value_breaks_the_rules(control, date, age):
    response = [("cache-control", control), ("date", date), ("expires", date), ("age", age)]
    found = judge([], 200, response, sent=NOW, received=NOW, default_lifetime=0)
    assert isinstance(found, Refusal) or found.is_fresh(NOW)
    assert all(name == name.lower() for name in directives(response))


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("range: bytes=0-9", Selection(206, 0, 10)),
        ("range: bytes=90-500", Selection(206, 90, 100)),
        ("range: bytes=90-", Selection(206, 90, 100)),
        ("range: bytes=-500", Selection(206, 0, 100)),
        ("range: bytes=100-", Selection(416)),
        ("range: bytes=-0", Selection(416)),
        ("range: bytes=9-0", Selection(200, 0, 100)),
        ("range: bytes=0-1,5-6", Selection(200, 0, 100)),
        ('range: bytes=0-9\nif-range: "v1"', Selection(206, 0, 10)),
        ('range: bytes=0-9\nif-range: "v0"', Selection(200, 0, 100)),
        ('if-none-match: "v0", W/"v1"', Selection(304)),
        ('if-none-match: "v0"', Selection(200, 0, 100)),
    ],
)
def test_ranges_and_conditions(asked, expected):
    assert select("GET", fields(asked), [("etag", '"v1"')], 100) == expected


def test_hop_by_hop_fields_include_those_that_connection_names():
    assert end_to_end(fields("connection: close, X-A\nx-a: 1\nte: x\nx-b: 2")) == [("x-b", "2")]
