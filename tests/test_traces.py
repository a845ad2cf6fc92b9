import gzip
import io
from collections import Counter, defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogcache._errors import InputError
from fogload._bodies import url_for
from fogload._generate import Workload, generate, write_csv
from fogload.traces._detect import read_trace

CLEAN = "time,user,url,size\n20,zoé,/b,7\n10,al,/a,5\n20,al,/café,9\n"
EXPECTED = [
    (10, "al", "/a?bytes=5"),
    (20, "zoé", "/b?bytes=7"),
    (20, "al", "/caf%C3%A9?bytes=9"),
]


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "trace").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_trace(tmp_path / "trace", **options)

    return read


def rows(trace):
    return [(access.time, access.user, access.item.url) for access in trace.accesses]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("latin-1"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n\n,,,\n"),
        CLEAN.replace("time,user,url,size", '"Time Stamp",USER_ID,Path,Bytes'),
        CLEAN.replace("20,", "1970-01-01T01:00:20+01:00,").replace("10,", "1970-01-01 00:00:10,"),
        "Requests, last week\n\n" + CLEAN.rstrip(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, data):
    assert rows(read(data)) == EXPECTED


def test_only_the_key_is_required(read):
    trace = read("id\nb\na\nb\n", size=3, limit=2)
    assert rows(trace) == [(0, "", "/item?id=b&bytes=3"), (1, "", "/item?id=a&bytes=3")]


@pytest.mark.parametrize("size", ["30000", "30,000", "30.000", "30 000", "3E+04", "30000.0"])
def test_sizes_as_spreadsheets_write_them(read, size):
    assert read(f"key;size\na;{size}\n").accesses[0].item.size == 30_000


def test_rows_left_out_are_counted_by_reason(read):
    trace = read(
        "time,method,url,status,bytes\n1,GET,/a,304,0\n2,POST,/a,200,1\n3,GET,/a,404,1\n"
        "4,GET,/a,500,1\n01/02/2024,GET,/a,200,1\n6,GET\n7,GET,/a,200,1.5\n8,GET,/a,200,50\n"
    )
    assert [access.item.size for access in trace.accesses] == [50, 50]
    assert len(trace.notes) == 5
    assert "2 rows: the status is not 200, 206 or 304 (first at line 4 of trace)" in trace.notes[1]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "no header line with a column named key"),
        ("key\n", "holds no requests"),
        ("time,key\n01/02/2024,a\n", "neither Unix time nor ISO 8601"),
        ('key\n"a\nb\nc\n', "line 2 .* opens a quote"),
        (gzip.compress(b"key\na\n"), "compressed"),
        (b"\1\0\0\0", "binary"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


def test_a_movielens_folder_gives_genres_and_decades(tmp_path):
    with pytest.raises(InputError, match=r"no ratings\.csv"):
        read_trace(tmp_path)
    (tmp_path / "ratings.csv").write_text("userId,movieId,rating,timestamp\n1,7,4,9\n2,8,1,5\n")
    (tmp_path / "movies.csv").write_text('movieId,title,genres\n7,"Fog, The (1980)",Horror|Cult\n')
    trace = read_trace(tmp_path, size=1)
    assert [access.user for access in trace.accesses] == ["2", "1"]
    assert trace.catalogue() == {"/item?id=7&bytes=1": {"Horror": 1, "Cult": 1, "1980s": 1}}


def test_the_warm_up_is_the_floor_of_the_share(read):
    trace = read("key\n" + "a\n" * 100)
    assert [trace.warm_count(share) for share in (0, 0.29, 0.505, 0.999)] == [0, 29, 50, 99]


@given(st.lists(st.text("/?&=%q item", min_size=1), unique=True))
def test_different_names_get_different_urls(keys):
    urls = {url_for(key, 1) for key in keys}
    assert len(urls) == len(keys)
    assert all(url.startswith("/") and " " not in url for url in urls)


def test_a_generated_trace_is_seeded_and_reads_back(read):
    workload = Workload(requests=1000)
    assert generate(workload) == generate(workload) != generate(Workload(requests=1000, seed=2))
    write_csv(generate(workload), file := io.StringIO())
    trace = read(file.getvalue())
    assert (len(trace.accesses), trace.notes) == (1000, [])
    assert all(access.item.features for access in trace.accesses)


def test_generated_users_have_tastes_and_move_and_meet_new_releases():
    generated = generate(Workload(requests=12_000, users=40, contents=1000, mobile=0.5))
    faps, genres, times = defaultdict(set), defaultdict(Counter), defaultdict(list)
    for row in generated:
        faps[row.user].add(row.fap)
        genres[row.user].update(row.features.split("|"))
        times[row.key].append(row.time)
    assert 10 < sum(len(visited) > 1 for visited in faps.values()) < 30
    favourites = [counts.most_common(1)[0][1] / counts.total() for counts in genres.values()]
    everyone = sum(genres.values(), Counter())
    assert sum(favourites) / 40 > 2 * everyone.most_common(1)[0][1] / everyone.total()
    middle = generated[6000].time
    assert any(len(seen) > 30 and seen[0] > middle for seen in times.values())
