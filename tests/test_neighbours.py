"""Two regions that name each other."""

import pytest

from fogcache._ports import free_ports
from harness import Region, is_hit


@pytest.fixture(scope="module")
def regions(site, tmp_path_factory):
    ports = free_ports(3)
    west_url, east_url, dead_url = (f"http://127.0.0.1:{port}" for port in ports)
    folders = [tmp_path_factory.mktemp(name) for name in ("west", "east")]
    with (
        Region(
            folders[0],
            site.url,
            "--faps",
            "1",
            "--port",
            ports[0],
            neighbours=f"{dead_url},{east_url}",
        ) as west,
        Region(
            folders[1], site.url, "--faps", "1", "--port", ports[1], neighbours=west_url
        ) as east,
    ):
        yield west, east
        assert "Traceback" not in west.logs() + east.logs()


def test_an_object_that_neither_holds_costs_one_fetch_and_no_loop(regions, site):
    west, east = regions
    assert west.get(site.add("/new")).content == b"body"
    assert site.fetches("/new") == 1
    assert sum(east.status()["faps"][0]["requests"].values()) == 0
    assert (east.status()["objects"], east.status()["learning"]["present_users"]) == (0, 0)


@pytest.mark.parametrize("holder", [0, 1])
def test_a_held_object_comes_from_the_neighbour_and_is_counted_apart(regions, site, holder):
    lender, borrower = regions[holder], regions[1 - holder]
    path = site.add(f"/held/{holder}", b"x" * 200_000, "max-age=500", age=100)
    lender.get(path)
    borrowed = borrower.get(path)
    assert borrowed.content == b"x" * 200_000
    assert (
        borrowed.headers["cache-status"] == "fap-1; fwd=uri-miss; fwd-status=200; detail=neighbour"
    )
    hit = borrower.get(path)
    assert (is_hit(hit), int(hit.headers["age"]) >= 100, site.fetches(path)) == (True, True, 1)
    assert borrower.total("fogcache_requests_total", "neighbour") == 1
    assert borrower.total("fogcache_neighbour_bytes_total") == 200_000
    assert lender.total("fogcache_lent_bytes_total") == 200_000


@pytest.mark.parametrize("how", ["purge", "write"])
def test_what_was_purged_does_not_come_back_from_the_neighbour(regions, site, how):
    west, east = regions
    path = site.add(f"/changed/{how}", b"old")
    assert [region.get(path).content for region in (east, west)] == [b"old", b"old"]
    site.add(path, b"new")
    if how == "purge":
        west.control("POST", "/purge", json={"urls": [path]})
    else:
        west.request("PUT", path)
    assert west.get(path).content == b"new"


def test_a_region_lends_nothing_to_one_with_another_origin(regions, site):
    regions[0].get(site.add("/ours"))
    assert regions[0].get("/ours", x_fog_neighbour="another").status_code == 421
