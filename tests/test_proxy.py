"""What a client and the origin see of a running region."""

import gzip
import random
import threading
from urllib.parse import urlsplit

import httpx
import pytest
import redis

from harness import Region, dump, http, is_hit, metrics, run, wait_for

MIB = 2**20


@pytest.fixture(scope="module")
def region(site, tmp_path_factory):
    data = tmp_path_factory.mktemp("proxy")
    settings = {"max_object": "40MiB", "cycle": "1s", "origin_timeout": "3s"}
    with Region(data, site.url, **settings) as started:
        yield started
        assert "Traceback" not in started.logs()


def noise(size):
    return random.Random(size).randbytes(size)


@pytest.mark.parametrize("size", [0, 1, 1000, 64 * 1024, 3 * MIB + 1, 9 * MIB])
def test_one_fetch_serves_every_fap(region, site, size):
    path = site.add(f"/size/{size}", noise(size), content_type="video/mp4")
    miss = region.get(path)
    assert miss.headers["cache-status"] == "fap-1; fwd=uri-miss; fwd-status=200"
    assert miss.content == noise(size)
    for fap in range(3):
        hit = region.get(path, fap)
        assert is_hit(hit)
        assert hit.content == noise(size)
        assert hit.headers["content-type"] == "video/mp4"
        assert int(hit.headers["age"]) >= 0
    assert site.fetches(path) == 1


@pytest.mark.parametrize(("size", "shares"), [(300_000, [100_000] * 3), (3000, [0, 0, 3000])])
def test_large_objects_are_striped_and_small_ones_are_whole(region, site, size, shares):
    before = [sum(pieces.values()) for pieces in region.pieces()]
    region.get(site.add(f"/layout/{size}", noise(size)))
    after = [sum(pieces.values()) for pieces in region.pieces()]
    assert sorted(new - old for new, old in zip(after, before, strict=True)) == shares


def test_a_miss_streams_before_the_origin_has_finished(region, site):
    received = threading.Event()

    def slow(request):
        request.start(200, {"Cache-Control": "max-age=60", "Transfer-Encoding": "chunked"})
        request.wfile.write(b"5\r\nfirst\r\n")
        received.wait(10)
        request.wfile.write(b"4\r\nlast\r\n0\r\n\r\n")

    site.handlers["/slow"] = slow
    with http.stream("GET", region.faps[0]["url"] + "/slow") as response:
        chunks = response.iter_raw()
        assert next(chunks) == b"first"
        received.set()
        assert b"".join(chunks) == b"last"
    region.settle()
    hit = region.get("/slow", 1)
    assert (is_hit(hit), hit.content, hit.headers["content-length"]) == (True, b"firstlast", "9")


@pytest.mark.parametrize(
    ("detail", "response", "asked"),
    [
        ("no-store", {"cache_control": "no-store, max-age=60"}, {}),
        ("private", {"cache_control": "private, max-age=60"}, {}),
        ("authorization", {}, {"authorization": "Basic abc"}),
        ("no-lifetime", {"cache_control": None}, {}),
        ("set-cookie", {"set_cookie": "a=b"}, {}),
        ("status", {"status": 429}, {}),
        ("too-large", {"body": bytes(41 * MIB)}, {}),
    ],
)
def test_what_must_not_be_stored_is_not(region, site, detail, response, asked):
    path = site.add(f"/refused/{detail}", **response)
    assert region.get(path, **asked).headers["cache-status"].endswith(f"detail={detail}")
    assert not is_hit(region.get(path, 1))
    assert site.fetches(path) == 2
    assert "cookie" not in site.requests[path][1].headers


def test_a_signed_in_user_shares_only_what_is_public(region, site):
    region.get(site.add("/public", cache_control="public, max-age=60"), authorization="Basic a")
    assert is_hit(region.get("/public", 1, authorization="Basic b"))
    region.get(site.add("/plain"))
    assert not is_hit(region.get("/plain", authorization="Basic b"))
    assert is_hit(region.get("/plain"))


def test_after_max_age_a_new_version_replaces_the_old_everywhere(region, site):
    region.get(site.add("/expiring", b"old" * 30_000, "max-age=3"))
    assert is_hit(region.get("/expiring", 1))
    site.add("/expiring", b"new" * 40_000)
    stale = wait_for(lambda: not is_hit(reply := region.get("/expiring", 1)) and reply)
    assert "fwd=stale" in stale.headers["cache-status"]
    for fap in range(3):
        hit = region.get("/expiring", fap)
        assert (is_hit(hit), hit.content) == (True, b"new" * 40_000)
    assert not any(b"oldold" in dump(url) for url in region.stores())


def test_a_variant_goes_only_to_requests_that_match(region, site):
    packed = gzip.compress(b"text")
    site.add("/varied", packed, vary="Accept-Encoding, Cookie", content_encoding="gzip")
    region.get("/varied", accept_encoding="gzip", cookie="session=chocolate")
    hit = region.get("/varied", 1, accept_encoding="gzip", cookie="session=chocolate")
    assert (is_hit(hit), hit.num_bytes_downloaded, hit.content) == (True, len(packed), b"text")
    assert "vary-miss" in region.get("/varied", accept_encoding="gzip").headers["cache-status"]
    assert not any(b"chocolate" in dump(url) for url in region.stores())


def test_ranges_conditions_and_head_are_answered_from_the_region(region, site):
    body = noise(4 * MIB)
    region.get(site.add("/ranged", body, etag='"v1"'))
    for first, last in ((0, 0), (MIB - 5, 3 * MIB + 5), (4 * MIB // 3 - 1, 4 * MIB // 3)):
        part = region.get("/ranged", 1, range=f"bytes={first}-{last}")
        assert (part.status_code, part.content) == (206, body[first : last + 1])
    assert region.get("/ranged", range=f"bytes={4 * MIB}-").status_code == 416
    assert region.get("/ranged", if_none_match='"v1"').status_code == 304
    assert region.request("HEAD", "/ranged").headers["content-length"] == str(4 * MIB)
    assert site.fetches("/ranged") == 1


@pytest.mark.parametrize("chunked", [False, True])
def test_other_methods_stream_through_and_invalidate(region, site, chunked):
    path = site.add(f"/form/{chunked}")
    region.get(path)
    body = noise(2 * MIB)
    posted = region.request("POST", path, 1, content=iter([body]) if chunked else body)
    assert "fwd=method" in posted.headers["cache-status"]
    assert site.requests[path][1].body == body
    assert not is_hit(region.get(path, 2))


@pytest.mark.parametrize("framing", [{"Content-Length": 100}, {"Transfer-Encoding": "chunked"}])
def test_a_body_that_the_origin_cuts_short_is_neither_stored_nor_complete(region, site, framing):
    def cut(request):
        request.start(200, {"Cache-Control": "max-age=60", **framing})
        request.wfile.write(b"4\r\npart\r\n")

    site.handlers["/cut"] = cut
    for _ in range(2):
        with pytest.raises(httpx.TransportError):
            region.get("/cut")
        region.settle()
    assert region.total("fogcache_staged_bytes") == 0


def test_a_client_that_leaves_ends_the_fetch_and_nothing_is_stored(region, site):
    ended = threading.Event()

    def endless(request):
        request.start(200, {"Cache-Control": "max-age=60", "Content-Length": 30 * MIB})
        try:
            for _ in range(3000):
                request.wfile.write(bytes(1000))
                ended.wait(0.01)
        finally:
            ended.set()

    site.handlers["/left"] = endless
    with region.connect(b"GET /left HTTP/1.1\r\nHost: x\r\n\r\n") as client:
        client.recv(100)
    assert ended.wait(10)
    assert wait_for(lambda: region.total("fogcache_staged_bytes") == 0)


@pytest.mark.parametrize("changed", [False, True])
def test_an_eviction_under_a_slow_reader_never_mixes_versions(region, site, changed):
    body, path = noise(32 * MIB), f"/evicted/{changed}"
    region.get(site.add(path, body, etag='"v1"'))
    with http.stream("GET", region.faps[0]["url"] + path) as response:
        chunks = response.iter_raw()
        first = next(chunks)
        assert is_hit(response)
        if changed:
            site.add(path, bytes(len(body)), etag='"v2"')
        region.control("POST", "/purge", 1, json={"urls": [path]}).raise_for_status()
        if changed:
            with pytest.raises(httpx.TransportError):
                b"".join(chunks)
        else:
            assert first + b"".join(chunks) == body
    assert site.requests[path][-1].headers["if-range"] == '"v1"'


def test_a_failing_origin_gives_502_and_a_silent_one_504(region, site):
    site.handlers["/broken"] = lambda request: None
    site.handlers["/silent"] = lambda request: request.rfile.read(1)
    replies = [region.get(path) for path in ("/broken", "/silent")]
    assert [reply.status_code for reply in replies] == [502, 504]
    assert all("origin-error" in reply.headers["cache-status"] for reply in replies)


@pytest.mark.parametrize(
    "path", ["/metrics", "/status", "/_internal/chunk", "/a%2Fb//../c?x=%20&y=<é>".encode()]
)
def test_the_public_port_reserves_no_path_and_changes_none(region, site, path):
    target = path.replace("é".encode(), b"%E9") if isinstance(path, bytes) else path.encode()
    site.add(target.decode(), b"from the site")
    with region.connect(b"GET %b HTTP/1.0\r\n\r\n" % target) as client:
        assert client.makefile("rb").read().endswith(b"from the site")


def test_a_request_cannot_choose_the_upstream_or_its_idea_of_the_host(region, site):
    site.add("/absolute")
    elsewhere = "127.0.0.1:" + str(urlsplit(region.faps[1]["control_url"]).port)
    request = (
        f"GET http://{elsewhere}/absolute HTTP/1.1\r\nHost: {elsewhere}\r\nX-Secret: 1\r\n"
        f"X-Forwarded-Host: {elsewhere}\r\nConnection: close, x-secret\r\n\r\n"
    )
    with region.connect(request.encode()) as client:
        assert client.makefile("rb").read().endswith(b"body")
    seen = site.requests["/absolute"][0].headers
    assert f"http://{seen['host']}" == site.url
    assert (seen["via"][:8], seen["x-forwarded-host"], seen["x-secret"]) == ("1.1 fap-", None, None)
    assert (seen["x-forwarded-for"], seen["forwarded"]) == ("127.0.0.1", "for=127.0.0.1;proto=http")


def test_only_the_token_sets_time_and_it_never_reaches_the_origin(region, site):
    path, token = site.add("/timed"), region.file["token"]
    assert region.get(path, x_fog_time="5").status_code == 403
    assert region.get(path, x_fog_time="5", x_fog_token="wrong").status_code == 403
    assert region.get(path, x_fog_time="nan", x_fog_token=token).status_code == 400
    assert region.get(path, x_fog_time="5", x_fog_token=token).status_code == 200
    [request] = site.requests[path]
    assert token not in str(request.headers)


def test_control_routes_need_the_token(region):
    file = region.file
    fap, predictor = file["faps"][0]["control_url"], file["predictor"]["url"]
    closed = [("GET", f"{fap}/status"), ("PATCH", f"{fap}/catalogue"), ("POST", f"{fap}/settle")]
    closed += [("POST", f"{fap}/_internal/{name}") for name in ("chunk", "decisions", "snapshot")]
    closed += [("POST", f"{predictor}/_internal/predict"), ("GET", f"{fap}/openapi.json")]
    for method, url in closed:
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            assert http.request(method, url, headers=headers, json={}).status_code == 401, url
    for url in (fap, predictor, file["learner"]["url"]):
        for path in ("/healthz", "/readyz", "/metrics"):
            assert http.get(url + path).status_code == 200
    assert "/status" in region.control("GET", "/openapi.json").json()["paths"]
    with pytest.raises(redis.AuthenticationError):
        redis.Redis("127.0.0.1", urlsplit(file["region_store"]["url"]).port).ping()


def test_users_are_shared_across_the_region_and_stored_only_as_hashes(region, site):
    site.add("/uncacheable", cache_control="no-store")
    before = region.status()["learning"]["present_users"]

    def visit():
        for fap, user in ((0, "alice"), (1, "bob"), (1, "carol"), (2, "dave")):
            region.get("/uncacheable", fap, x_fog_user=f"{user}@example.org")
        region.get(site.add("/clock"), x_fog_user="alice@example.org")
        status = region.status()
        attached = [fap["users"] for fap in status["faps"]]
        return attached == [1, 2, 1] and status["learning"]["present_users"] == before + 4

    wait_for(visit)
    assert not any(b"example.org" in dump(url) for url in region.stores())
    assert "example.org" not in region.logs()


def test_the_catalogue_is_checked_and_kept(region):
    assert region.control("PATCH", "/catalogue", json={"/a": {"x": 7}}).status_code == 422
    assert region.control("PATCH", "/catalogue", json={"/a": ["x"], "/b": ["y"]}).is_success
    assert region.control("PATCH", "/catalogue", json={"/b": []}).is_success
    store = redis.from_url(region.file["region_store"]["url"])
    assert store.hgetall("fog:catalogue") == {b"/a": b'{"x": 1.0}'}


def test_no_request_adds_a_time_series(region, site):
    before = metrics(region.faps[0]["control_url"])
    region.get(site.add("/new-series?x=%22%7D"), x_fog_user='"} 1')
    after = metrics(region.faps[0]["control_url"])
    assert after.keys() == before.keys()
    assert after["fogcache_requests_total", "miss"] == before["fogcache_requests_total", "miss"] + 1


def test_status_reads_the_folder_or_a_control_url(region):
    shown = run("fogcache", "status", "--data", region.data)
    assert shown.returncode == 0
    assert all(word in shown.stdout for word in ("auto", "256 MiB", "fap-3", "head"))
    url = region.faps[1]["control_url"]
    for token, status in ((region.file["token"], 0), ("w" * 16, 2)):
        done = run("fogcache", "status", "--region", url, env={"FOGCACHE_TOKEN": token})
        assert done.returncode == status


def test_a_second_region_cannot_share_the_folder(region, site):
    done = run("fogcache", "up", "--origin", site.url, "--data", region.data, "--port", 0)
    assert (done.returncode, "already running" in done.stderr) == (1, True)
    assert region.status()["head"]
