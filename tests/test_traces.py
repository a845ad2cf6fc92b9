import bz2
import gzip
import io
import json
import lzma
import struct
import subprocess
import zipfile
from collections import Counter, defaultdict

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from fogcache._errors import InputError
from fogload._bodies import url_for
from fogload._generate import Workload, generate, write_csv
from fogload.traces._collector import Reading
from fogload.traces._detect import read_trace
from harness import command

CLEAN = "time,user,url,size\n20,zoé,/b,7\n10,al,/a,5\n20,al,/café,9\n"
EXPECTED = [
    (10, "al", "/a?bytes=5"),
    (20, "zoé", "/b?bytes=7"),
    (20, "al", "/caf%C3%A9?bytes=9"),
]
RECORDS = [(20, "zoé", "/b", 7), (10, "al", "/a", 5), (20, "al", "/café", 9)]


def caddy(time, user, url, size):
    request = {"remote_ip": user, "method": "GET", "uri": url, "headers": {}}
    return json.dumps({"ts": time, "request": request, "user_id": "", "size": size, "status": 200})


def nginx(time, user, url, size):
    record = {"time_iso8601": f"1970-01-01T00:00:{time}+00:00", "remote_addr": user}
    record |= {"request": f"GET {url} HTTP/1.1", "status": "200", "body_bytes_sent": str(size)}
    return json.dumps(record | {"request_time": "0.003", "remote_user": "-"}, ensure_ascii=False)


LINE_FORMATS = {
    "common": '{1} - - [31/Dec/1969:19:00:{0} -0500] "GET {2} HTTP/1.0" 200 {3}'.format,
    "combined": '{1} - a b [01/Jan/1970:00:00:{0} +0000] "GET {2}" 206 {3} "" "\\" 404 1"'.format,
    "squid": "{0}.000    12 {1} TCP_MISS/200 {3} GET {2} - HIER_DIRECT/192.0.2.1 text/html".format,
    "caddy": caddy,
    "nginx": nginx,
}
SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "crlf and blanks": lambda text: text.replace("\n", "\r\n \r\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "zstd": lambda text: b"".join(
        zstandard.compress(part.encode()) for part in (text[:9], text[9:])
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "trace").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_trace(tmp_path / "trace", Reading(**options))

    return read


def rows(trace):
    return [(access.time, access.user, access.item.url) for access in trace.accesses]


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("name", [*LINE_FORMATS, "csv"])
def test_every_format_reads_the_same_however_it_was_saved(read, name, saved):
    text = CLEAN if name == "csv" else "".join(LINE_FORMATS[name](*each) + "\n" for each in RECORDS)
    trace = read(SAVED_AS[saved](text))
    assert (rows(trace), trace.notes) == (EXPECTED, [])


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-13T14:05:00Z",
        "2024-03-13 15:05+01:00",
        "13/Mar/2024:09:05:00 -0500",
        "13/03/2024 14:05",
        "3/13/24 2:05 PM",
        "13.03.2024 14:05:00",
        "2024/03/13 14:05:00",
        "Wed, 13 Mar 2024 14:05:00 GMT",
        "March 13, 2024 16:05 UTC+2",
        "1710338700000",
        "1710338700,0",
        "1.7103387E+09",
    ],
)
def test_spellings_of_a_time(read, text):
    assert read(f"time;key\n{text};a\n").times.tolist() == [1710338700]


def test_the_order_of_day_and_month_comes_from_the_file_or_a_flag(read):
    text = "date,time,key\n01/02/2024,00:00,a\n"
    assert read(text + "01/13/2024,00:00,b\n").times[0] == read(text, day_first=False).times[0]
    assert read(text + "13/01/2024,00:00,b\n").times[1] == read(text, day_first=True).times[0]


def test_a_mapping_names_or_numbers_the_columns_and_a_file_gives_features(read, tmp_path):
    (tmp_path / "features").write_text("Key;Genres\n/a;x|y\n")
    columns = {"key": "visited", "user": "who"}
    named = read(
        CLEAN.replace("user,url", "Who,Visited"), columns=columns, features=tmp_path / "features"
    )
    numbered = read(
        CLEAN.partition("\n")[2], columns={"time": "1", "user": "2", "key": "3", "size": "4"}
    )
    assert rows(named) == rows(numbered) == EXPECTED
    assert named.catalogue() == {"/a?bytes=5": {"x": 1, "y": 1}}


def test_research_formats(read):
    expected = [(1, "", "/item?id=7&bytes=50"), (2, "", f"/item?id={2**60}&bytes=60")]
    assert rows(read(f"1 7 50\n2 {2**60} 60 3 4\n")) == expected
    binary = struct.pack("<IQIq", 1, 7, 50, -1) + struct.pack("<IQIq", 2, 2**60, 60, 2**63 - 1)
    assert rows(read(zstandard.compress(binary))) == expected
    assert "last 3 bytes" in read(binary + b"cut").notes[0]
    bare = read("007\n/a,b\n007\n")
    assert (bare.names, bare.objects.tolist(), bare.has_times) == (
        ["007", "/a,b"],
        [0, 1, 0],
        False,
    )


def test_one_path_on_two_sites_is_two_objects(read):
    line = LINE_FORMATS["common"](*RECORDS[0])
    assert read(f"a.example:80 {line}\nB.example:443 {line}\n").names == [
        "/a.example/b",
        "/b.example/b",
    ]


def test_rotated_files_are_read_oldest_first_and_standard_input_is_read(tmp_path):
    for name, text in (
        ("log", b"c\n"),
        ("log.1", b"b\n"),
        ("log.10.gz", gzip.compress(b"a\n")),
        ("log.2", b""),
    ):
        (tmp_path / name).write_bytes(text)
    for paths in (sorted(tmp_path.iterdir()), tmp_path):
        assert read_trace(paths).names == ["a", "b", "c"]
    piped = subprocess.check_output(
        command("fogload", "inspect", "-", "--json"), input=lzma.compress(CLEAN.encode())
    )
    assert [json.loads(piped)[name] for name in ("requests", "users", "requested_bytes")] == [
        3,
        2,
        21,
    ]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "files",
    [
        {
            "ratings.dat": "1::7::4::900000009\n2::8::1::900000005\n",
            "movies.dat": "7::Été (1980)::Horror\n",
        },
        {
            "u.data": "1\t7\t4\t900000009\n2\t8\t1\t900000005\n",
            "u.item": "7|Été (1980)|01-Jan-1980||x|" + "0|" * 11 + "1" + "|0" * 7 + "\n",
        },
        {
            "ratings.csv": "userId,movieId,rating,timestamp\n1,7,4,900000009\n2,8,1,900000005\n",
            "movies.csv": 'movieId,title,genres\n7,"Été, L (1980)",Horror\n',
        },
    ],
    ids=["1M", "100k", "latest"],
)
def test_every_movielens_layout(tmp_path, files, zipped):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        for name, text in (files | {"README": "About this data set"}).items():
            (tmp_path / name).write_bytes(text.encode("latin-1"))
            archive.write(tmp_path / name, f"set/{name}")
    trace = read_trace(tmp_path / "set.zip" if zipped else tmp_path, Reading(size=1))
    assert [access.user for access in trace.accesses] == ["2", "1"]
    assert trace.catalogue() == {"/item?id=7&bytes=1": {"Horror": 1, "1980s": 1}}


@pytest.mark.parametrize(
    ("name", "requests"),
    [
        ("movietweetings", 100_000),
        ("nasa/1995-08-01.tsv", 30_297),
        ("nasa/1995-07-sample.log", 6834),
        ("web07/web07.txt.xz", 76_118),
        ("cloudphysics/cloudPhysicsIO.oracleGeneral.bin", 113_872),
    ],
)
def test_real_traces(shared, name, requests):
    assert len(read_trace(shared / "traces" / name)) == requests


@pytest.mark.parametrize(
    "data",
    [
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
def test_a_table_reads_the_same_however_it_was_laid_out(read, data):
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
        "4,GET,/a,500,1\nsoon,GET,/a,200,1\n6,GET\n7,GET,/a,200,1.5\n8,GET,/a,200,50\n"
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
        ("time,key\n01/02/2024,a\n", "'01/02/2024' at line 2 .* --day-first"),
        ("time,key\n13/02/2024,a\n02/13/2024,a\n", "do not all fit one order"),
        ("time,key\n1 March 2024 10:00 CST,a\n", "the time is not understood"),
        ('key\n"a\nb\nc\n', "line 2 .* opens a quote"),
        ('key,note\na,"b\nc,d\ne,f\n', "line 2 .* opens a quote"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut off"),
        (zstandard.compress(CLEAN.encode())[:-5], "damaged or cut off"),
        (b"\0\1\2\3" * 50, "binary"),
    ],
    ids=range(11),
)
def test_a_file_that_cannot_be_read_says_why(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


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
