import csv
from datetime import date

import pytest

from fogcache._errors import InputError
from fogload._generate import Workload, generate
from fogload.studies._jiang_protocol import choose
from fogload.traces._detect import read_trace
from harness import run


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Synthetic ratings, laid out as MovieLens does."""
    folder = tmp_path_factory.mktemp("ratings")
    rows = generate(Workload(requests=900, users=14, contents=400, days=300, mobile=0))
    ratings = "".join(f"{row.user},{row.key},4,{row.time}\n" for row in rows)
    films = "".join({f"{row.key},Film (1999),{row.features}\n" for row in rows})
    (folder / "ratings.csv").write_text("userId,movieId,rating,timestamp\n" + ratings)
    (folder / "movies.csv").write_text("movieId,title,genres\n" + films)
    return folder


def test_the_study_draws_every_figure(folder, tmp_path):
    flags = ("--users", 8, "--mobile", 2, "--split", "2026-08-15")
    done = run("fogload", "study", "jiang", "--trace", folder, "--out", tmp_path, *flags)
    assert done.returncode == 0, done.stderr
    for number in range(5, 10):
        assert (tmp_path / f"figure-{number}.png").read_bytes().startswith(b"\x89PNG")
        assert len((tmp_path / f"figure-{number}.csv").read_text().splitlines()) > 5
    for row in csv.DictReader((tmp_path / "figure-8.csv").open()):
        assert float(row["optimal"]) >= float(row["lru"])
        assert float(row["bound for jiang (one period)"]) <= float(row["jiang"])
    assert len((tmp_path / "repairs.csv").read_text().splitlines()) == 9


def test_mobile_users_are_heard_only_while_they_are_in_the_region(folder):
    trace = read_trace(folder)
    dates = (None, date(2026, 3, 1), None)
    fixed, moving = (choose(trace, dates, 8, mobile, seed=1) for mobile in (0, 5))
    missing = set(map(id, fixed.scored)) - set(map(id, moving.scored))
    assert {each.user for each in fixed.scored if id(each) in missing} <= set(moving.moves)
    assert missing
    with pytest.raises(InputError, match="only 13 users"):
        choose(trace, dates, 30, 5, seed=1)
