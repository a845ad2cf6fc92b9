"""Who may do what, and what happens past each limit."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_network

import pytest
import redis
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from fogcache import _tokens
from fogcache._tokens import Tokens
from fogcache.fap._exchange import Exchange
from fogcache.fap._identity import Identity
from harness import Region, http, is_hit, metrics, run, wait_for

OPEN = {"/healthz", "/readyz", "/metrics"}
LIMITS = {"max_objects": 40, "max_users": 20, "max_stored_users": 30, "max_contents": 50}


@pytest.fixture(scope="module")
def region(site, tmp_path_factory):
    data = tmp_path_factory.mktemp("region")
    flags = "--faps", 2, "--policy", "preference"
    with Region(data, site.url, *flags, max_connections=20, min_samples=5, **LIMITS) as started:
        yield started
        assert "Traceback" not in started.logs()


def control_urls(region):
    file = region.file
    return file["faps"][0]["control_url"], file["predictor"]["url"], file["learner"]["url"]


def test_every_route_but_health_metrics_and_the_page_needs_a_token(region):
    for url in control_urls(region):
        paths = http.get(f"{url}/openapi.json", headers=region.auth).json()["paths"]
        calls = [(method, path) for path in paths.keys() - OPEN for method in paths[path]]
        calls += [("post", f"/_internal/{name}") for name in ("export", "import", "ban", "predict")]
        for method, path in [*calls, ("get", "/openapi.json"), ("get", "/docs")]:
            for token in ("Bearer wrong", f"Basic {region.file['token']}", "Bearer é".encode()):
                reply = http.request(method, url + path, headers={"Authorization": token})
                assert reply.status_code == 401, path
        assert {http.get(url + path).status_code for path in OPEN} == {200}


def test_the_control_apis_keep_to_their_descriptions(region):
    checks = [
        not_a_server_error,
        status_code_conformance,
        content_type_conformance,
        response_schema_conformance,
    ]
    tried = set()
    for url in control_urls(region):
        described = http.get(f"{url}/openapi.json", headers=region.auth).json()
        for result in schemathesis.openapi.from_dict(described).get_all_operations():
            operation = result.ok()
            modes = [
                operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode
            ]

            @settings(
                max_examples=12, suppress_health_check=list(HealthCheck), phases=[Phase.generate]
            )
            @given(modes[0] | modes[1])
            def check(url, case):
                tried.add(case.operation.label)
                case.call_and_validate(base_url=url, headers=region.auth, checks=checks)

            check(url)
    assert {"POST /purge", "PATCH /catalogue", "PUT /user/model", "POST /drain"} <= tried


def test_a_large_control_body_or_head_is_refused_before_it_is_read(region):
    def exchange(head, filler=b""):
        port = int(region.faps[0]["control_url"].rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port), 10) as client:
            client.sendall(head.encode() + filler)
            return client.recv(200).split()[1]

    start = "PATCH /catalogue HTTP/1.1\r\nHost: a\r\n"
    token = f"Authorization: {region.auth['Authorization']}\r\n"
    assert exchange(f"{start}Content-Length: 99999999\r\n\r\n") == b"401"
    assert exchange(f"{start}{token}Content-Length: 99999999\r\n\r\n") == b"413"
    chunk = b"100000\r\n" + b" " * 2**20 + b"\r\n"
    assert exchange(f"{start}{token}Transfer-Encoding: chunked\r\n\r\n", chunk * 17) == b"413"
    assert exchange(f"{start}X-Long: ", b"a" * 66_000) == b"400"


def test_a_connection_over_the_limit_gets_503_and_is_counted(region, site):
    held = [region.connect(b"") for _ in range(20)]
    refused = http.get(region.faps[0]["url"] + site.add("/busy"))
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    assert region.total("fogcache_refused_connections_total") >= 1
    for connection in held:
        connection.close()
    assert wait_for(lambda: region.get("/busy").status_code == 200)


def test_a_flood_of_urls_and_users_stays_within_the_limits_and_spares_a_model(region, site):
    store = redis.from_url(region.file["region_store"]["url"])
    for number in range(12):
        region.get(site.add(f"/liked/{number % 4}"), x_fog_user="regular")
    regular = region.control("POST", "/user/token?user=regular").json()["token"].split(".")[0]
    wait_for(lambda: store.hexists(f"fog:preference:user:{regular}", "weights"))

    def ask(number):
        url = region.faps[number % 2]["url"] + site.add(f"/flood/{number}", b"x")
        return http.get(url, headers={"X-Fog-User": f"stranger-{number}"}).content

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(ask, range(300))) == {b"x"}
    for fap in range(2):
        region.settle(fap)
    region.control("POST", "/_internal/export", content="null")  # which saves first
    status = region.status()
    assert (status["objects"], status["learning"]["known_contents"]) == (40, 50)
    assert status["learning"]["present_users"] == 20
    assert sum(map(len, region.pieces())) == 40
    assert (len(store.keys("fog:preference:user:*")), store.hlen("fog:preference:contents")) == (
        30,
        50,
    )
    assert store.hexists(f"fog:preference:user:{regular}", "weights")
    assert metrics(region.file["predictor"]["url"])["fogcache_predictor_dropped_users_total",] > 200


def test_the_token_is_rotated_under_traffic_with_no_call_refused(region, site):
    old, done, bodies = dict(region.auth), threading.Event(), []

    def ask():
        while not done.is_set() and len(bodies) < 5000:
            bodies.append(
                http.get(region.faps[0]["url"] + site.add(f"/turn/{len(bodies)}")).content
            )

    refused = region.total("fogcache_control_refusals_total", "token")
    (client := threading.Thread(target=ask)).start()
    rotated = run("fogcache", "rotate", "--data", region.data)
    done.set()
    client.join()
    assert (rotated.returncode, set(bodies)) == (0, {b"body"})
    assert region.total("fogcache_control_refusals_total", "token") == refused
    region.auth = {"Authorization": f"Bearer {region.file['token']}"}
    assert run("fogcache", "status", "--data", region.data).returncode == 0
    assert wait_for(lambda: is_hit(region.get("/liked/0", 1)))
    for url in control_urls(region):
        wait_for(lambda url=url: http.get(f"{url}/openapi.json", headers=old).status_code == 401, 5)


def test_logs_are_json_and_hold_no_secret(region):
    lines = (region.data / "logs" / "fap-1.log").read_text().splitlines()
    records = list(map(json.loads, lines))
    assert {(each["service"], *each.keys() & {"time"}) for each in records} == {("fap-1", "time")}
    assert '"event": "took_office", "epoch": 1' in region.logs()
    for name in ("token", "user-key", "store-password"):
        assert (region.data / name).read_text().strip() not in region.logs()


def test_a_token_file_may_list_several_and_a_broken_one_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(_tokens, "_GRACE", 0)
    monkeypatch.setattr(_tokens, "_LOOK_EVERY", 0)
    old, new, spare, file = "o" * 16, "n" * 16, "s" * 16, tmp_path / "token"
    file.write_text(old)
    tokens = Tokens(old, file, spare)
    for text, sent, accepted in (
        (f"{old}\r\n{new}\r\n", old, [old, new, spare]),
        (f"{new}\n{old}", new, [old, new, spare]),
        (new, new, [new, spare]),
        ("short\n", new, [new, spare]),
    ):
        file.write_text(text)
        assert tokens.current == sent
        assert list(filter(tokens.accepts, [old, new, spare, "", "short"])) == accepted


@pytest.mark.parametrize(
    ("address", "headers", "name"),
    [
        ("127.0.0.1", {"x-fog-user": "ann"}, "ann"),
        ("::ffff:127.0.0.1", {"x-fog-user": "ann"}, "ann"),
        ("192.0.2.9", {"x-fog-user": "ann"}, "ann"),
        ("203.0.113.5", {"x-fog-user": "ann"}, "203.0.113.5"),
        ("203.0.113.5", {"x-fog-user": "ann", "x-fog-token": "t" * 16}, "ann"),
        ("203.0.113.5", {"x-fog-user": "ann", "x-fog-token": "guess"}, "203.0.113.5"),
        ("203.0.113.5", {"x-forwarded-for": "127.0.0.1"}, "203.0.113.5"),
        ("192.0.2.9", {"x-forwarded-for": "forged, 203.0.113.5, 192.0.2.1"}, "203.0.113.5"),
    ],
)
def test_identity_headers_count_only_from_trusted_proxies(address, headers, name):
    identity = Identity("X-Fog-User", [ip_network("192.0.2.0/24")], Tokens("t" * 16))
    assert identity.name(Exchange("GET", "/", "1.1", list(headers.items()), address)) == name
