"""Several origins, HTTPS, the access log, overload, and real clients."""

import json
import os
import random
import shutil
import signal
import ssl
import subprocess

import pytest
import trustme

from harness import Region, Site, http, is_hit, run, run_json, wait_for


def tls(authority):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    return context


@pytest.fixture(scope="module")
def sites():
    authority = trustme.CA()
    with Site(tls(authority)) as secure, Site(tls(trustme.CA())) as forged:
        yield secure, forged, authority


@pytest.fixture(scope="module")
def region(site, sites, tmp_path_factory):
    secure, forged, authority = sites
    data = tmp_path_factory.mktemp("origins")
    authority.cert_pem.write_to_path(data / "ca.pem")
    settings = {
        "origins": f"secure.example={secure.url}, /forged/={forged.url}, /api/={secure.url}",
        "origin_ca": data / "ca.pem",
        "access_log": data / "access.log",
        "learned_hits": 20,
    }
    with Region(data, site.url, "--faps", "2", **settings) as started:
        yield started
        assert "Traceback" not in started.logs()


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def test_hosts_and_prefixes_choose_among_the_configured_origins(region, site, sites):
    secure = sites[0]
    for path in ("/same", "/api/x"):
        site.add(path, b"default")
        secure.add(path, b"secure")
    for fap in (0, 1):
        assert region.get("/same", fap, host="Secure.Example:81").content == b"secure"
        assert region.get("/same", fap, host=f"unknown-{fap}.example").content == b"default"
        assert region.get("/api/x", fap).content == b"secure"
    assert (site.fetches("/same"), secure.fetches("/same"), site.fetches("/api/x")) == (1, 1, 0)
    assert secure.requests["/same"][0].headers["x-forwarded-host"] == "secure.example"
    assert region.get("/api/%2e%2e/same").status_code == 421

    region.control("POST", "/purge", json={"urls": ["https://secure.example/same"]})
    assert not is_hit(region.get("/same", host="secure.example"))
    assert is_hit(region.get("/same"))


def test_an_origin_with_an_untrusted_certificate_is_not_spoken_to(region, sites):
    forged = sites[1]
    assert region.get(forged.add("/forged/x")).status_code == 502
    assert forged.fetches("/forged/x") == 0
    assert "CERTIFICATE_VERIFY_FAILED" in region.logs()


def test_fogload_reads_the_access_log(region, site, tmp_path):
    path = site.add("/logged?q=%22%0A,", b"x" * 500)
    for fap in (0, 1, 1):
        region.get(path, fap, x_fog_user="alice")
    region.get(path, range="bytes=0-9")
    region.request("POST", path)

    def logged():
        lines = (region.data / "access.log").read_text().splitlines()
        return found if len(found := [line for line in lines if "/logged" in line]) == 5 else None

    lines = wait_for(logged)
    records = sorted(map(json.loads, lines), key=lambda record: record["time"])
    assert [record["outcome"] for record in records] == ["miss", "hit", "hit", "hit", "pass"]
    assert (records[3]["sent"], records[3]["size"]) == (10, 500)
    assert "alice" not in "".join(lines)
    (tmp_path / "log").write_text("\n".join(lines))
    report = run_json("fogload", "simulate", tmp_path / "log", "--policy", "lru", "--capacity", 1)
    assert (report["requests"], report["results"][0]["hits"]) == (4, 3)


def test_hits_past_the_learning_rate_are_folded_and_counted(region, site):
    for _ in range(2):
        region.get(site.add("/busy"))
    request = b"GET /busy HTTP/1.1\r\nHost: x\r\n\r\n"
    with region.connect(request * 1000) as client:
        client.shutdown(1)
        assert client.makefile("rb").read().count(b"; hit; ttl=") == 1000
    assert 900 < region.total("fogcache_folded_events_total") < 1000
    assert region.total("fogcache_hot_bytes") > 0


@needs("curl")
def test_curl_resumes_a_download(region, site, tmp_path):
    body, file = random.Random(1).randbytes(5_000_000), tmp_path / "download"
    region.get(site.add("/download", body, etag='"a"'))
    curl = ["curl", "--silent", "--fail", "--noproxy", "*", "--output", file]
    subprocess.run([*curl, "--range", "0-1234566", region.faps[0]["url"] + "/download"], check=True)
    subprocess.run([*curl, "--continue-at", "-", region.faps[1]["url"] + "/download"], check=True)
    assert (file.read_bytes(), site.fetches("/download")) == (body, 1)


@needs("ffmpeg")
def test_ffmpeg_plays_an_hls_stream(region, site, tmp_path):
    ffmpeg = ["ffmpeg", "-v", "error", "-nostdin"]
    source = ["-f", "lavfi", "-i", "testsrc=duration=4:size=320x240:rate=10"]
    encoding = [
        "-c:v",
        "mpeg2video",
        "-g",
        "10",
        "-q:v",
        "1",
        "-hls_time",
        "1",
        "-hls_list_size",
        "0",
    ]
    subprocess.run([*ffmpeg, *source, *encoding, tmp_path / "play.m3u8"], check=True)
    paths = [site.add(f"/hls/{file.name}", file.read_bytes()) for file in tmp_path.iterdir()]

    def frames(url):
        return subprocess.check_output([*ffmpeg, "-i", url, "-f", "framemd5", "-"])

    expected = frames(tmp_path / "play.m3u8")
    assert expected.count(b"\n0,") == 40
    assert all(frames(fap["url"] + "/hls/play.m3u8") == expected for fap in region.faps)
    assert [site.fetches(path) for path in paths] == [1] * 5


def test_a_purge_names_the_fap_that_it_did_not_reach(region, site):
    for fap in (0, 1, 1):
        region.get(site.add("/unreached", b"old"), fap)
    site.add("/unreached", b"new")
    pid = region.faps[1]["pid"]
    os.kill(pid, signal.SIGSTOP)
    try:
        done = run("fogcache", "purge", "/unreached", "--json", "--data", region.data)
        assert (done.returncode, json.loads(done.stdout)["unreached"]) == (1, ["fap-2"])
        assert http.get(region.faps[0]["url"] + "/unreached").content == b"new"
    finally:
        os.kill(pid, signal.SIGCONT)
    wait_for(lambda: http.get(region.faps[1]["url"] + "/unreached").content == b"new")
