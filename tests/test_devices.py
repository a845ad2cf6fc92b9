"""Architecture II: agents, uploads, privacy, and users who come and go."""

import json
import os
import random
import sqlite3
import stat
import subprocess
from contextlib import closing

import httpx
import numpy as np
import pytest
import redis

from fogcache._errors import FormatError, InputError
from fogcache._ports import free_ports
from fogcache.policy._features import DIMENSION, vectorise
from fogcache.ue import Agent, AgentError
from harness import Region, command, dump, http, is_hit, metrics, run, run_json, wait_for

NOWHERE = "http://127.0.0.1:1"


@pytest.fixture(scope="module")
def region(site, tmp_path_factory):
    data = tmp_path_factory.mktemp("devices")
    settings = {"cycle": "0.3s", "min_samples": 10, "access_log": data / "access.log"}
    flags = ("--architecture", "2", "--faps", "2", "--capacity", "40")
    with Region(data, site.url, *flags, **settings) as started:
        for number in range(30):
            for genre in ("jazz", "opera"):
                started.get(
                    site.add(f"/{genre}/{number}", x_fog_features=genre), x_fog_user="crowd"
                )
        yield started
        assert "Traceback" not in started.logs()


@pytest.fixture(scope="module")
def second(site, region, tmp_path_factory):
    """A region in architecture I, which forgets silent users quickly."""
    settings = {"cycle": "0.3s", "presence": "3s", "min_samples": 5}
    with Region(tmp_path_factory.mktemp("second"), site.url, "--faps", "1", **settings) as started:
        yield started


def token(region, user):
    return region.control("POST", "/user/token", params={"user": user}).json()["token"]


def agent_for(region, user, path, fap=0, **options):
    urls = region.faps[fap]["url"], region.faps[fap]["control_url"]
    return Agent(*urls, token(region, user), path, **{"background": False, **options})


def uploaded(region, user):
    key = f"fog:auto:user:{token(region, user).partition('.')[0]}"
    data = redis.from_url(region.file["region_store"]["url"]).hget(key, "uploaded")
    return data and np.frombuffer(data)


def listen_to(agent, genre, numbers=range(20)):
    for number in numbers:
        assert agent.get(f"/{genre}/{number}").content == b"body"


def present(region):
    return region.status()["learning"]["present_users"]


def upload(region, bearer, body, **params):
    headers = {"Authorization": f"Bearer {token(region, bearer)}"}
    url = region.faps[0]["control_url"] + "/user/model"
    return http.put(url, content=body, headers=headers, params=params)


def model(weights, policy="auto"):
    return json.dumps({"policy": policy, "weights": list(weights)})


def test_an_agent_learns_its_users_taste_and_sends_nothing_but_weights(region, tmp_path):
    sent = []
    with (
        httpx.Client(trust_env=False, event_hooks={"request": [sent.append]}) as client,
        agent_for(region, "ann", tmp_path / "ue", client=client, background=True) as agent,
    ):
        listen_to(agent, "jazz")
        lean = vectorise({"jazz": 1}) - vectorise({"opera": 1})
        wait_for(lambda: (weights := uploaded(region, "ann")) is not None and weights @ lean > 0)
        cached = [
            f"/jazz/{n}"
            for n in range(30)
            if region.get(f"/jazz/{n}", cache_control="only-if-cached").is_success
        ]
        wait_for(lambda: all(map(agent.is_cached, cached)))
        assert cached and not agent.is_cached("/never")
    control = [each for each in sent if each.url.path.startswith("/user")]
    assert not any(b"jazz" in each.url.raw_path + each.content for each in control)
    assert {tuple(json.loads(each.content)) for each in control if each.content} == {
        ("policy", "weights")
    }
    assert stat.S_IMODE((tmp_path / "ue").stat().st_mode) == 0o600
    assert region.file["learner"]["pid"] is None


def test_an_agent_catches_up_after_time_offline_and_a_restart(region, tmp_path):
    url, secret = region.faps[0]["url"], token(region, "ben")
    with Agent(url, NOWHERE, secret, tmp_path / "ue", background=False) as agent:
        listen_to(agent, "opera")
        with pytest.raises(AgentError, match="does not answer"):
            agent.sync()
    assert uploaded(region, "ben") is None
    with agent_for(region, "ben", tmp_path / "ue") as agent:
        agent.sync()
    assert uploaded(region, "ben").any()


def test_an_agent_carries_its_model_into_another_region(region, site, tmp_path):
    with (
        agent_for(region, "cat", tmp_path / "ue") as agent,
        Region(tmp_path / "far", site.url, "--architecture", "2", "--faps", "1") as far,
    ):
        listen_to(agent, "jazz")
        agent.sync()
        before = present(region)
        with pytest.raises(AgentError, match="401"):
            agent.move(far.faps[0]["url"], far.faps[0]["control_url"])
        agent.move(region.faps[1]["url"], region.faps[1]["control_url"])
        agent.move(far.faps[0]["url"], far.faps[0]["control_url"], token(far, "cat"))
        np.testing.assert_array_equal(uploaded(far, "cat"), uploaded(region, "cat"))
        assert (present(region), present(far)) == (before - 1, 1)


def test_a_handover_moves_the_user_between_faps(region, tmp_path):
    def attached():
        return [fap["users"] for fap in region.status()["faps"]]

    with agent_for(region, "dan", tmp_path / "ue", background=True) as agent:
        wait_for(lambda: attached() == [1, 0])
        before = present(region)
        agent.move(region.faps[1]["url"], region.faps[1]["control_url"])
        wait_for(lambda: attached() == [0, 1])
        assert present(region) == before
        agent.leave()
        wait_for(lambda: attached() == [0, 0])
        assert present(region) == before - 1


def test_what_a_user_has_seen_goes_when_they_leave(region, tmp_path):
    def remembered():
        params = {"user": "eve", "recent": 64}
        return len(region.control("POST", "/user/join", params=params).json()["own"])

    with agent_for(region, "eve", tmp_path / "ue") as agent:
        listen_to(agent, "jazz", range(5))
        assert remembered() == 5
        agent.leave()
    assert remembered() == 0


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (model([0.1] * 5), 422, "dimension must be 67, not 5"),
        (model([float("nan")] * DIMENSION), 422, "finite"),
        (model([0.0] * DIMENSION).replace("0.0", "1e999"), 422, "finite"),
        (model([1e30] * DIMENSION), 422, "within ±100"),
        (model(["x"] * DIMENSION), 422, "weights.0"),
        (model([0.1] * 5000), 413, "at most 8192 bytes"),
        (model([0.1] * DIMENSION, "jiang"), 409, "models for auto"),
        ("{", 422, "JSON"),
    ],
    ids=range(8),
)
def test_a_bad_upload_is_refused_with_the_cause(region, body, status, cause):
    reply = upload(region, "mallory", body)
    assert (reply.status_code, cause in reply.json()["detail"]) == (status, True)
    assert uploaded(region, "mallory") is None


def test_a_users_token_acts_for_that_user_alone(region, second):
    good, own = model([0.1] * DIMENSION), token(region, "mallory")
    assert upload(region, "mallory", good, user="victim").status_code == 403
    assert upload(second, "mallory", good).status_code == 409
    forged = token(region, "victim").partition(".")[0] + "." + own.partition(".")[2]
    url = region.faps[0]["control_url"]
    for method, path, secret, status in (
        ("PUT", "/user/model", forged, 401),
        ("DELETE", "/user?user=victim", own, 403),
        ("POST", "/user/token?user=victim", own, 401),
        ("GET", "/status", own, 401),
    ):
        headers = {"Authorization": f"Bearer {secret}"}
        assert http.request(method, url + path, content=good, headers=headers).status_code == status
    assert region.get("/jazz/0", x_fog_user_token=forged).status_code == 403
    assert uploaded(region, "victim") is None


def test_a_groups_arrival_changes_what_is_cached_and_one_device_cannot(site, tmp_path):
    """Residents ask for jazz somewhat more than for opera. The newcomers ask for nothing at all."""
    chooser = random.Random(1)
    paths = {
        genre: [site.add(f"/{genre}/{n}", x_fog_features=genre) for n in range(8)]
        for genre in ("jazz", "opera")
    }
    taste = vectorise({"opera": 1}) - vectorise({"jazz": 1})
    with Region(
        tmp_path,
        site.url,
        "--architecture",
        "2",
        "--faps",
        "1",
        "--capacity",
        "8",
        "--policy",
        "preference",
    ) as region:
        url = region.faps[0]["url"]

        def operas_cached(rounds):
            for _ in range(rounds):
                for path in paths["jazz"] * 2 + paths["opera"]:
                    http.get(
                        url + path, headers={"x-fog-user": f"resident {chooser.randrange(60)}"}
                    )
                region.settle()
            return sum(
                http.head(url + path, headers={"cache-control": "only-if-cached"}).is_success
                for path in paths["opera"]
            )

        def arrive(user, weights):
            assert upload(region, user, model(weights, "preference")).is_success
            assert region.control("POST", "/user/join", params={"user": user}).is_success

        assert operas_cached(10) == 0
        arrive("mallory", 100 * taste)
        assert operas_cached(3) == 0
        for number in range(25):
            arrive(f"tourist {number}", 2 * taste)
        assert operas_cached(3) == 8
        for number in range(25):
            region.control("POST", "/user/leave", params={"user": f"tourist {number}"})
        assert operas_cached(3) == 0


@pytest.mark.parametrize("architecture", [1, 2])
def test_nothing_is_left_of_an_erased_user(region, second, tmp_path, architecture):
    region = region if architecture == 2 else second
    for number in range(10):
        region.get(f"/jazz/{number}")
    user = token(region, "zoë").partition(".")[0].encode()
    folder = region.data / "region-store"

    def on_disk():
        return any(user in file.read_bytes() for file in folder.rglob("*") if file.is_file())

    with agent_for(region, "zoë", tmp_path / "ue") as agent:
        listen_to(agent, "jazz", range(10))
        agent.sync()
        wait_for(lambda: b"user:" + user in dump(region.stores()[0]) and on_disk())
        listen_to(agent, "opera", range(10))
        if architecture == 2:
            agent.erase()
            assert not any(b"jazz" in file.read_bytes() for file in tmp_path.iterdir())
        else:
            assert run("fogcache", "erase", "zoë", "--data", region.data).returncode == 0
    assert not any(user in dump(url) for url in region.stores())
    wait_for(lambda: not on_disk(), ignoring=FileNotFoundError)
    assert not any(user in dump(url) for url in region.stores())
    briefing = region.control("POST", "/user/join", params={"user": "zoë", "recent": 9}).json()
    assert (briefing["model"], briefing["own"]) == ("", [])


def test_a_silent_user_leaves_even_an_idle_region(second):
    second.get("/jazz/0", x_fog_user="quiet")
    assert present(second) > 0
    wait_for(lambda: present(second) == 0)


def test_the_local_proxy_fetches_and_learns(region, site, tmp_path):
    port, control = free_ports(2)
    secret = run("fogcache", "token", "fay", "--data", region.data).stdout.strip()
    variables = {"FAP_URL": region.faps[0]["url"], "FAP_CONTROL_URL": region.faps[0]["control_url"]}
    variables |= {
        "TOKEN": secret,
        "UE_FILE": tmp_path / "ue",
        "PORT": port,
        "CONTROL_PORT": control,
    }
    env = os.environ | {f"FOGCACHE_{name}": str(value) for name, value in variables.items()}
    url, control_url = (f"http://127.0.0.1:{each}" for each in (port, control))
    with subprocess.Popen(command("fogcache", "serve", "ue"), env=env) as proxy:
        try:
            wait_for(lambda: http.get(f"{control_url}/readyz").is_success, ignoring=httpx.HTTPError)
            assert sum(is_hit(http.get(f"{url}/jazz/{number}")) for number in range(20)) > 0
            assert http.post(url + site.add("/form"), content=b"data").content == b"body"
            [seen] = site.requests["/form"]
            assert (seen.body, secret in str(seen.headers)) == (b"data", False)
            wait_for(lambda: uploaded(region, "fay") is not None)
            assert metrics(control_url)["fogcache_learning_cpu_seconds_total", "device"] > 0
            before = present(region)
        finally:
            proxy.terminate()
    assert (proxy.returncode, present(region)) == (0, before - 1)


def test_no_history_reaches_redis_or_the_logs(region):
    """After all that the tests above did, and a departure, at which architecture I saves."""
    for number in range(20):
        region.get(f"/opera/{number}", x_fog_user="gus")
    region.control("POST", "/user/leave", params={"user": "gus"})
    users = [token(region, name).partition(".")[0] for name in ("crowd", "ann", "ben", "gus")]
    for url in region.stores():
        store = redis.from_url(url)
        for key in store.scan_iter():
            if b":user:" in key:
                assert store.hkeys(key) == [b"uploaded"]
            elif b":roster:" in key or key.endswith(b":users"):  # users and times, and no URL
                assert all(len(member) == len(users[0]) for member in store.zrange(key, 0, -1))
            else:
                assert not any(user.encode() in key + dump(url, key) for user in users), key
        assert not store.exists("fog:{jobs}:queue")
    logs = region.logs() + (region.data / "access.log").read_text()
    assert "/opera/1" in logs
    assert not any(each in logs for each in [*users, "crowd", '127.0.0.1"', '"user"'])


def test_a_file_that_is_not_ours_or_is_newer_is_refused_and_left_alone(tmp_path):
    def open_(name):
        return Agent(NOWHERE, NOWHERE, "t", tmp_path / name, background=False)

    (tmp_path / "text").write_text("my notes " * 50)
    with pytest.raises(InputError, match="not a UE file"):
        open_("text")
    assert (tmp_path / "text").read_text() == "my notes " * 50
    open_("newer").close()
    with closing(sqlite3.connect(tmp_path / "newer")) as database:
        database.execute("PRAGMA user_version = 9")
    with pytest.raises(FormatError, match="format 9"):
        open_("newer")


@pytest.mark.slow
def test_a_replay_drives_hundreds_of_agents(tmp_path):
    run(
        "fogload",
        "generate",
        "--requests",
        1500,
        "--users",
        2000,
        "--contents",
        200,
        "--out",
        tmp_path / "t",
    )
    flags = ("--local", "--architecture", 2, "--capacity", 50)
    [live] = run_json("fogload", "replay", tmp_path / "t", *flags)["results"]
    assert (live["errors"], live["corrupt"]) == (0, 0)
    assert live["agents"] >= 200
    assert live["retrainings"] > 0


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_architectures_agree_on_movielens(movielens):
    flags = ("--capacity", 200, "--limit", 5000, "--local", "--lockstep")
    one, two = (
        run_json("fogload", "replay", movielens, *flags, "--architecture", each, timeout=400)[
            "results"
        ][0]
        for each in (1, 2)
    )
    assert (two["errors"], two["corrupt"]) == (0, 0)
    assert abs(one["hit_ratio"] - two["hit_ratio"]) <= 0.02
