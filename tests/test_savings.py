"""The commands that answer "what would this save me?", and the same answers from a live region."""

import csv
import hashlib
import io
import re
import zipfile
from html.parser import HTMLParser

import pytest

from harness import Region, is_hit, metrics, run, run_json, wait_for

PLUGIN = """
from fogcache.policy import EvictionPolicy

class Newest(EvictionPolicy):
    def __init__(self, capacity):
        self.keys = []
    def admit(self, key, size):
        return "never" not in key
    def insert(self, key, size):
        self.keys.append(key)
    def hit(self, key):
        pass
    def victim(self):
        return self.keys[-1]
    def remove(self, key):
        self.keys.remove(key)
"""


def test_the_report_is_one_page_that_keeps_the_users_text_as_text(tmp_path):
    trace = tmp_path / "<img src=x>.csv"
    run("fogload", "generate", "--requests", 3000, "--contents", 800, "--out", trace)
    flags = ("--policy", "s3fifo", "--capacity", "20,80", "--warmup", 0.5)
    done = run(
        "fogload",
        "simulate",
        trace,
        *flags,
        "--report",
        tmp_path / "r.html",
        "--csv",
        tmp_path / "r.csv",
    )
    assert done.returncode == 0, done.stderr

    tags, page = [], (tmp_path / "r.html").read_text()
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert [tag for tag, _ in tags].count("svg") == 2
    assert not any(
        tag in ("img", "script", "link") or "src" in attributes for tag, attributes in tags
    )
    assert "&lt;img src=x&gt;" in page

    rows = {
        (row["policy"], row["capacity"]): row for row in csv.DictReader((tmp_path / "r.csv").open())
    }
    assert len(rows) == 6
    ours = rows["s3fifo", "80"]
    assert f"{float(ours['hit_ratio']):.1%}" in page
    assert f"{ours['lru_needs']} objects" in page
    [lru] = run_json(
        "fogload", "simulate", trace, *flags, "--policy", "lru", "--capacity", ours["lru_needs"]
    )["results"]
    assert lru["hit_ratio"] == pytest.approx(float(ours["hit_ratio"]), abs=0.01)


def test_a_users_policy_plugs_in_simulated_and_live(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[fogcache.policies]\nnewest = mine:Newest\nbroken = mine:Absent\n"
    )
    (tmp_path / "trace").write_text("\n".join(["a", "b", "c", "never"] * 5))
    env, flags = (
        {"PYTHONPATH": str(tmp_path)},
        (tmp_path / "trace", "--policy", "newest", "--capacity", 2),
    )
    simulated = run_json("fogload", "simulate", *flags, env=env)
    live = run_json("fogload", "replay", *flags, "--local", "--lockstep", "--faps", 1, env=env)
    assert simulated["results"][0]["hits"] == live["results"][0]["hits"] == 4
    broken = run("fogload", "simulate", *flags, "--policy", "broken", env=env)
    assert (broken.returncode, "'broken' cannot be loaded" in broken.stderr) == (2, True)


def test_fetch_shows_the_terms_and_downloads_only_once_they_are_accepted(site, tmp_path):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as made:
        made.writestr("ml-x/ratings.csv", "userId,movieId,rating,timestamp\n1,2,3,4\n")
    site.add("/ml-x.zip", archive.getvalue())
    site.add("/ml-x.zip.md5", b"0" * 32)
    site.add(
        "/ml-x-README.html", b"<h1>Usage License</h1><p>Be kind.</p><h1>Citation</h1><p>Other.</p>"
    )
    fetch = ("fogload", "fetch", "ml-x", "--site", site.url, "--out", tmp_path)
    env = {"NO_PROXY": "127.0.0.1"}

    refused = run(*fetch, env=env)
    assert (refused.returncode, site.fetches("/ml-x.zip")) == (2, 0)
    assert re.search(r"Be kind\.\s+fogload: .*--accept-terms", refused.stderr)
    assert "checksum" in run(*fetch, "--accept-terms", env=env).stderr
    assert list(tmp_path.iterdir()) == []
    site.add("/ml-x.zip.md5", hashlib.md5(archive.getvalue()).hexdigest().encode())
    path = run(*fetch, "--accept-terms", env=env).stdout.strip()
    assert run_json("fogload", "inspect", path)["requests"] == 1


def test_a_live_region_prefetches_without_credentials_and_runs_its_shadows(site, tmp_path):
    for number in range(8):
        site.add(f"/page/{number}")
        site.add(f"/picture/{number}", vary="Accept-Encoding")
        site.add(f"/members/{number}", cache_control="public, max-age=600")
    flags = ("--faps", "2", "--capacity", "4", "--prefetch")
    with Region(tmp_path, site.url, *flags, prefetch_budget=1) as region:
        own = {"x_fog_token": region.file["token"], "cookie": "session=1", "accept_encoding": "br"}

        def prefetches():
            asked = [each for path in list(site.requests) for each in site.requests[path]]
            return [each for each in asked if each.headers["sec-purpose"] == "prefetch"]

        def visit(number):
            page, user = number % 8, {"x_fog_user": f"u{number}", **own}
            region.get(f"/page/{page}", x_fog_time=str(number * 10), **user)
            later = {"x_fog_time": str(number * 10 + 2), **user}
            picture = region.get(f"/picture/{page}", 1, **later)
            region.get(f"/members/{page}", authorization="Basic x", **later)
            return is_hit(picture) or "collapsed" in picture.headers["cache-status"]

        served = [visit(number) for number in range(64)]
        assert sum(served[-16:]) >= 12
        for each in prefetches():
            assert each.path.startswith("/picture/")
            assert [each.headers[name] for name in ("cookie", "x-fog-user", "accept-encoding")] == [
                None,
                None,
                "br",
            ]
        wait_for(lambda: region.total("fogcache_prefetches_total") == len(prefetches()) > 0)
        assert region.status()["objects"] <= 4

        assert region.total("fogcache_shadow_requests_total") == 64 * 3
        assert region.total("fogcache_shadow_hits_total", "1", "lru") == 0  # a loop of 24 objects
        assert region.total("fogcache_shadow_hits_total", "1", "live") > 12
        series = {name for fap in region.faps for name in metrics(fap["control_url"])}
        assert ("fogcache_shadow_hits_total", "2", "auto") in series
        assert "Traceback" not in region.logs()
