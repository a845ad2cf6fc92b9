"""RFC 9111 and its companions, as clients see them on every F-AP of a region."""

import email
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Region, http, is_hit, run, wait_for

MIB = 2**20
EXPIRED = {"Age": 100}


@pytest.fixture(scope="module")
def region(site, tmp_path_factory):
    with Region(tmp_path_factory.mktemp("caching"), site.url, max_object="24MiB") as started:
        yield started
        wait_for(lambda: started.total("fogcache_staged_bytes") == 0)
        assert "Traceback" not in started.logs()


@pytest.fixture
def path(request):
    return f"/{request.node.originalname}/{random.Random(request.node.name).getrandbits(32)}"


def script(site, path, *replies):
    """Successive (status, body, headers); the last is repeated."""

    def handle(request):
        status, body, headers = replies[min(site.fetches(path), len(replies)) - 1]
        request.reply(body, status, headers)

    site.handlers[path] = handle


def gated(site, path, headers, first=b"first", last=b"last"):
    """An origin that sends its head and `first` when told, then `last` when told again."""
    gates = threading.Event(), threading.Event()

    def handle(request):
        gates[0].wait(20)
        lines = headers(request) if callable(headers) else headers
        request.start(200, {"Content-Length": len(first + last), **lines})
        request.wfile.write(first)
        gates[1].wait(20)
        request.wfile.write(last)

    site.handlers[path] = handle
    return gates


def crowd(region, path, count, extra=lambda number: ""):
    request = "GET {} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n{}\r\n"
    clients = [region.connect(request.format(path, extra(n)).encode(), n % 3) for n in range(count)]
    for fap in range(3):  # a round trip behind them, so that they have all been taken in
        region.get("/barrier", fap)
    return clients


def read_all(clients):
    replies = [client.makefile("rb").read() for client in clients]
    for client in clients:
        client.close()
    return replies


def status_of(response):
    return response.headers["cache-status"].partition("; ")[2]


def test_a_304_refreshes_the_headers_on_every_fap_and_keeps_the_body(region, site, path):
    first = {"Cache-Control": "max-age=50", "ETag": 'W/"a"', "X-Old": 1, "X-Both": 1, **EXPIRED}
    second = {"Cache-Control": "max-age=500", "ETag": '"a"', "X-Both": 2, "Set-Cookie": "s=1"}
    script(site, path, (200, b"x" * 100_000, first), (304, b"", second))
    region.get(path)
    revalidated = region.get(path, 1)
    assert status_of(revalidated) == "fwd=stale; fwd-status=304"
    assert (revalidated.status_code, revalidated.headers["set-cookie"]) == (200, "s=1")
    assert site.requests[path][1].headers["if-none-match"] == 'W/"a"'
    for fap in range(3):
        hit = region.get(path, fap)
        assert (is_hit(hit), hit.content) == (True, b"x" * 100_000)
        assert [hit.headers.get(name) for name in ("x-old", "x-both", "set-cookie")] == [
            "1",
            "2",
            None,
        ]
        assert int(hit.headers["age"]) < 50


def test_a_304_for_another_version_is_not_believed(region, site, path):
    script(
        site,
        path,
        (200, b"old", {"Cache-Control": "no-cache", "ETag": '"a"'}),
        (304, b"", {"ETag": '"b"'}),
        (200, b"new", {"ETag": '"b"'}),
    )
    assert [region.get(path).content for _ in range(2)] == [b"old", b"new"]
    assert site.requests[path][2].headers["if-none-match"] is None


def test_a_revalidation_that_answers_200_replaces_the_hot_copy_everywhere(region, site, path):
    fresh = {"Cache-Control": "max-age=500"}
    script(site, path, (200, b"old", fresh | {"ETag": '"a"'}), (200, b"new", fresh))
    assert {region.get(path, fap % 3).content for fap in range(7)} == {b"old"}
    assert status_of(region.get(path, 1, cache_control="no-cache")) == "fwd=request; fwd-status=200"
    assert {region.get(path, fap % 3).content for fap in range(6)} == {b"new"}
    assert site.fetches(path) == 2


def test_no_cache_is_revalidated_every_time(region, site, path):
    headers = {"Cache-Control": "no-cache", "Last-Modified": "Sun, 06 Nov 1994 08:49:37 GMT"}
    script(site, path, (200, b"body", headers), (304, b"", {}))
    assert [http.get(region.faps[n % 3]["url"] + path).content for n in range(9)] == [b"body"] * 9
    conditions = [each.headers["if-modified-since"] for each in site.requests[path]]
    assert conditions == [None] + [headers["Last-Modified"]] * 8


def test_stale_while_revalidate_answers_at_once_and_refreshes_once(region, site, path):
    region.get(site.add(path, b"old", "max-age=50, stale-while-revalidate=500", **EXPIRED))
    gates = gated(site, path, {"Cache-Control": "max-age=500"})
    for fap in range(3):
        stale = region.get(path, fap)
        assert (stale.content, status_of(stale)[:10]) == (b"old", "hit; ttl=-")
    for gate in gates:
        gate.set()
    wait_for(lambda: region.get(path, 2).content == b"firstlast")
    assert site.fetches(path) == 2


@pytest.mark.parametrize("failure", [502, "cacheable 503", "closed"])
def test_stale_if_error_lasts_through_repeated_errors(region, site, path, failure):
    region.get(site.add(path, b"old", "max-age=50, stale-if-error=500", **EXPIRED))
    site.add(
        path, b"error", "max-age=60" if failure != 502 else None, 502 if failure == 502 else 503
    )
    if failure == "closed":
        site.handlers[path] = lambda request: None
    for number in range(6):
        stale = region.get(path, number % 3)
        assert (stale.status_code, stale.content) == (200, b"old")
        assert status_of(stale).endswith("detail=stale-if-error")


@pytest.mark.parametrize(
    ("control", "status"),
    [("stale-if-error=10", 502), ("stale-if-error=500, must-revalidate", 504), ("x", 502)],
)
def test_stale_content_is_not_served_without_leave(region, site, path, control, status):
    region.get(site.add(path, b"old", f"max-age=50, {control}", **EXPIRED))
    site.handlers[path] = lambda request: None
    assert region.get(path).status_code == status


def test_request_directives(region, site, path):
    site.add(path, cache_control="max-age=50", **EXPIRED)
    assert region.get(path, cache_control="only-if-cached").status_code == 504
    region.get(path, cache_control="no-store")
    assert not is_hit(region.get(path, cache_control="max-stale"))
    assert is_hit(region.get(path, 1, cache_control="max-stale, only-if-cached"))
    assert region.get(path, cache_control="only-if-cached").status_code == 504
    assert site.fetches(path) == 2


@pytest.mark.parametrize("status", [204, 301, 404, 599])
def test_other_statuses_are_stored_but_not_cut_into_ranges(region, site, path, status):
    body = b"" if status == 204 else b"body"
    region.get(site.add(path, body, status=status, location=f"{site.url}/there"))
    hit = region.get(path, 1, range="bytes=0-1")
    assert (is_hit(hit), hit.status_code, hit.content) == (True, status, body)
    assert hit.headers["location"] == "/there"


def test_variants_are_kept_apart_and_equal_spellings_share_one(region, site, path):
    def handle(request):
        headers = {"Cache-Control": "max-age=60", "Vary": "X-Team, Accept-Encoding"}
        request.reply(str(request.headers["x-team"]).encode(), 200, headers)

    site.handlers[path] = handle
    for fap, encoding in enumerate(("gzip, br", "br,GZIP", "x-gzip;q=1.0, br")):
        for team in ("red", "blue"):
            assert region.get(path, fap, x_team=team, accept_encoding=encoding).text == team
    assert site.fetches(path) == 2
    # A field that Connection keeps from the origin must not label the origin's answer.
    assert region.get(path, x_team="green", connection="x-team").text == "None"
    assert region.get(path, x_team="green").text == "green"


def test_vary_star_is_never_reused(region, site, path):
    site.add(path, vary="*")
    assert not any(is_hit(region.get(path)) for _ in range(2))


def test_a_url_has_a_bounded_number_of_variants(region, site, path):
    before = region.status()["objects"]
    for number in range(40):
        region.get(site.add(path, vary="X-N"), x_n=str(number))
    assert region.status()["objects"] == before + 32


def test_head_freshens_or_outdates_the_stored_response(region, site, path):
    region.get(site.add(path, b"body", "max-age=50", etag='"a"', **EXPIRED))
    site.add(path, b"body", "max-age=500", etag='"a"')
    assert region.request("HEAD", path).headers["content-length"] == "4"
    assert is_hit(region.get(path, 1))
    site.add(path, b"next", "max-age=500", etag='"b"')
    region.request("HEAD", path, headers={"cache-control": "no-cache"})
    assert region.get(path, 2).content == b"next"


def test_conditions_that_the_cache_cannot_judge_go_to_the_origin(region, site, path):
    headers = {"Cache-Control": "max-age=60", "ETag": '"a"'}
    script(site, path, (304, b"", headers), (200, b"body", headers))
    assert region.get(path, if_none_match='"a"').status_code == 304
    assert region.get(path, 1, if_none_match='"old"').content == b"body"
    assert region.get(path, 2, if_none_match='"a"').status_code == 304
    assert not is_hit(region.get(path, if_match='"a"'))
    assert [each.headers["if-none-match"] for each in site.requests[path]] == ['"a"', '"old"', None]


def test_a_response_with_vary_comes_before_a_later_one_without(region, site, path):
    region.get(site.add(path, b"french", vary="Accept-Language"), accept_language="fr")
    region.get(site.add(path, b"default"))
    assert region.get(path, 1, accept_language="fr").content == b"french"


def test_a_write_is_read_back_at_once_on_any_fap(region, site, path):
    others = [f"{path}/located", f"{path}/content", f"{path}/foreign"]
    for each in (path, *others):
        assert [is_hit(region.get(site.add(each, b"old"), fap)) for fap in (0, 1, 1)][-1]
    site.add(path, status=500)
    region.request("POST", path)
    assert is_hit(region.get(path, 1))
    site.add(path, status=201, location=f"http://elsewhere.invalid{others[2]}")
    region.request("PUT", path)
    site.add(path, status=201, location=site.url + others[0], content_location=others[1])
    http.post(region.faps[0]["url"] + path)
    hits = [is_hit(http.get(region.faps[1]["url"] + each)) for each in (path, *others)]
    assert hits == [False, False, False, True]


def test_200_requests_on_three_faps_share_one_fetch_and_stream_it(region, site, path):
    before = [
        region.total("fogcache_requests_total", each) for each in ("miss", "collapsed", "hit")
    ]
    gates = gated(site, path, {"Cache-Control": "max-age=60"})
    clients = crowd(region, path, 200)
    gates[0].set()
    for client in clients:
        received = b""
        while not received.endswith(b"first"):
            received += client.recv(1000)
    gates[1].set()
    assert set(read_all(clients)) == {b"last"}
    assert site.fetches(path) == 1
    after = [region.total("fogcache_requests_total", each) for each in ("miss", "collapsed", "hit")]
    assert [new - old for new, old in zip(after, before, strict=True)] == [1, 199, 0]


@pytest.mark.parametrize("private", [{"Cache-Control": "private"}, {"Set-Cookie": "a=b"}])
def test_a_private_answer_goes_only_to_the_client_that_asked(region, site, path, private):
    gates = gated(
        site,
        path,
        lambda ask: {"Cache-Control": "max-age=60", "X-For": ask.headers["x-me"]} | private,
    )
    clients = crowd(region, path, 12, lambda number: f"X-Me: <{number}>\r\n")
    for gate in gates:
        gate.set()
    assert all(b"x-for: <%d>" % n in reply for n, reply in enumerate(read_all(clients)))
    assert site.fetches(path) == 12


def test_a_crowd_makes_one_fetch_for_each_variant(region, site, path):
    gates = gated(
        site,
        path,
        lambda ask: {"Cache-Control": "max-age=60", "Vary": "X-V", "X-For": ask.headers["x-v"]},
    )
    clients = crowd(region, path, 30, lambda number: f"X-V: {number % 2}\r\n")
    for gate in gates:
        gate.set()
    assert all(b"x-for: %d" % (n % 2) in reply for n, reply in enumerate(read_all(clients)))
    assert site.fetches(path) == 2


def test_followers_outlast_the_client_that_started_the_fetch(region, site, path):
    gates = gated(site, path, {"Cache-Control": "max-age=60"})
    gates[0].set()
    with http.stream("GET", region.faps[0]["url"] + path) as lead:
        followers = crowd(region, path, 6)
        assert lead.status_code == 200
    gates[1].set()
    assert all(reply.endswith(b"firstlast") for reply in read_all(followers))
    assert site.fetches(path) == 1


def test_a_player_that_sends_only_ranges_gets_its_object_cached(region, site, path):
    body = random.Random(1).randbytes(20 * MIB)
    site.add(path, body, etag='"a"', content_type="video/mp4")
    with http.stream("GET", region.faps[0]["url"] + path, headers={"range": "bytes=0-"}) as probe:
        assert probe.status_code == 206  # and it hangs up
    wait_for(
        lambda: region.get(path, 1, cache_control="only-if-cached", range="bytes=0-0").is_success
    )
    for fap in range(3):
        region.settle(fap)
    before = region.total("fogcache_peer_bytes_total")
    assert region.get(path, 2, range="bytes=-1000").content == body[-1000:]
    assert region.total("fogcache_peer_bytes_total") - before <= 1000

    several = region.get(path, range=f"bytes=5-9,{7 * MIB - 1}-{7 * MIB}")
    head = f"Content-Type: {several.headers['content-type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + several.content).get_payload()
    assert [part.get_payload(decode=True) for part in parts] == [
        body[5:10],
        body[7 * MIB - 1 :][:2],
    ]
    assert [each.headers["range"] for each in site.requests[path]] == [None]


def test_a_range_of_what_cannot_be_stored_costs_no_second_request(region, site, path):
    site.add(path, b"0123456789", "no-store")
    assert region.get(path, range="bytes=2-4").content == b"234"
    region.get(path, range="bytes=2-4")
    assert [each.headers["range"] for each in site.requests[path]] == [None, "bytes=2-4"]


def test_a_body_of_unknown_length_that_outgrows_the_limit_still_arrives(region, site, path):
    block = random.Random(2).randbytes(MIB)

    def handle(request):
        request.start(200, {"Cache-Control": "max-age=60"})
        for _ in range(40):
            request.wfile.write(block)

    site.handlers[path] = handle
    with ThreadPoolExecutor(3) as pool:
        assert all(
            each.content == block * 40 for each in pool.map(lambda n: region.get(path, n), range(3))
        )
    assert not is_hit(region.get(path))


@pytest.mark.parametrize(
    ("flags", "purged"),
    [
        (["{path}/a"], ["a"]),
        (["--url", "http://any.example{path}/a?q"], ["a?q"]),
        (["--prefix", "{path}/a"], ["a", "a?q"]),
        (["--tag", "one{path}", "--tag", "two{path}"], ["a", "b"]),
    ],
)
def test_purge(region, site, path, flags, purged):
    tags = {"a": {"surrogate_key": f"x one{path}"}, "b": {"cache_tag": f"x,two{path}"}, "a?q": {}}
    for name, headers in tags.items():
        for fap in (0, 1, 1):
            region.get(site.add(f"{path}/{name}", **headers), fap)
    done = run(
        "fogcache", "purge", *(flag.format(path=path) for flag in flags), "--data", region.data
    )
    assert (done.returncode, done.stdout) == (0, f"Purged {len(purged)} objects.\n")
    assert [name for name in tags if not is_hit(region.get(f"{path}/{name}", 1))] == purged
    assert all(is_hit(region.get(f"{path}/{name}", 2)) for name in tags)


@pytest.mark.parametrize("answered", [False, True])
def test_a_purge_covers_a_fill_in_flight(region, site, path, answered):
    gates = gated(site, path, {"Cache-Control": "max-age=60", "Cache-Tag": path})
    clients = crowd(region, path, 3)
    if answered:
        gates[0].set()
        clients[0].recv(1)
    assert region.control("POST", "/purge", 1, json={"tags": [path]}).json()["unreached"] == []
    site.add(path, b"new")
    later = crowd(region, path, 3)
    for gate in gates:
        gate.set()
    read_all(clients)
    assert all(reply.endswith(b"new") for reply in read_all(later))
    assert {region.get(path, fap % 3).content for fap in range(6)} == {b"new"}


def test_a_wrong_purge_is_refused(region):
    for what in ({}, {"urls": ["no-slash"]}, {"url": "/a"}):
        assert region.control("POST", "/purge", json=what).status_code == 422


def test_a_relayed_request_is_never_passed_on(region, site, path):
    """Whichever F-AP a peer takes for the owner fetches the object itself."""
    site.add(path, vary="X-N")
    route = {"host": "", "prefix": "/", "origin": site.url}
    message = {"method": "GET", "target": path, "version": "1.1", "headers": [], "route": route}
    message |= {"address": "127.0.0.1", "user": "u", "time": 0, "lockstep": False, "fap": "fap-9"}
    for fap in range(3):
        message["headers"] = [["x-n", str(fap)]]
        assert region.control("POST", "/_internal/fetch", fap, json=message).content.endswith(
            b"body"
        )
    vias = [each.headers["via"] for each in site.requests[path]]
    assert vias == ["1.1 fap-1", "1.1 fap-2", "1.1 fap-3"]
    route["origin"] = region.faps[0]["url"]
    assert region.control("POST", "/_internal/fetch", json=message).status_code == 503


def test_clients_that_reset_during_fetches_disturb_no_later_request(region, site, path):
    gates = gated(site, path, {"Cache-Control": "no-store"})
    for client in crowd(region, path, 60, lambda number: "Authorization: x\r\n"):
        client.close()
    for gate in gates:
        gate.set()
    for number in range(20):
        assert region.get(site.add(f"{path}/{number}", b"%d" % number), number % 3).text == str(
            number
        )


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"nonsense\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\nConnection: close\r\n\r\n", 400),
        (
            b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
            400,
        ),
        (b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n", 501),
        (b"CONNECT 127.0.0.1:1 HTTP/1.1\r\nHost: a\r\n\r\n", 405),
        (b"GET /" + b"a" * 9000 + b" HTTP/1.1\r\nHost: a\r\n\r\n", 414),
        (b"GET / HTTP/1.1\r\nHost: a\r\nX: " + b"a" * 70_000 + b"\r\n\r\n", 431),
        (b"GET / HTTP/1.1\r\nHost: a\r\nX: " + b"a" * 900_000, 431),
        (b"GET / HTTP/1.0\r\nVia: " + b"1.1 x, " * 11 + b"\r\n\r\n", 508),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_a_bad_request_gets_a_quick_refusal(region, request_, status):
    [reply] = read_all([region.connect(request_)])
    assert reply.startswith(b"HTTP/1.1 %d " % status)
    assert b"cache-status: fap-1; detail=refused" in reply


def test_pipelined_requests_are_answered_in_order(region, site, path):
    for _ in range(3):
        region.get(site.add(f"{path}/hot", b"<hot>"))
    site.add(f"{path}/cold", b"<cold>", "no-store")
    order = ["hot", "cold", "hot", "hot", "cold"]
    text = "".join(f"GET {path}/{name} HTTP/1.1\r\nHost: x\r\n\r\n" for name in order)
    client = region.connect(text.encode())
    client.shutdown(1)
    [reply] = read_all([client])
    assert [part.partition(b">")[0].decode() for part in reply.split(b"<")[1:]] == order


def test_an_upload_survives_an_upgrade_offer_and_waits_for_100_continue(region, site, path):
    head = (
        f"POST {site.add(path)} HTTP/1.1\r\nHost: x\r\nContent-Length: 4\r\nUpgrade: h2c\r\n"
        "Connection: upgrade, close\r\nExpect: 100-continue\r\n\r\n"
    )
    client = region.connect(head.encode())
    assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    client.sendall(b"data")
    assert read_all([client])[0].startswith(b"HTTP/1.1 200")
    [seen] = site.requests[path]
    assert (seen.body, seen.headers["upgrade"], seen.headers["x-forwarded-host"]) == (
        b"data",
        None,
        "x",
    )


def test_a_put_is_never_sent_twice(region, site, path):
    site.handlers[path] = lambda request: None
    assert region.request("PUT", path, content=iter([b"data"])).status_code == 502
    assert site.fetches(path) == 1
