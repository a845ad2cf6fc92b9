import pytest

from fogcache._catalogue import read_catalogue
from fogcache._errors import InputError
from fogcache._settings import KNOWN, FapSettings, load
from fogcache._units import Capacity, parse_duration
from harness import ROOT

VALID = {
    "ORIGIN": "http://127.0.0.1:1/",
    "STORE": "redis://127.0.0.1:1",
    "REGION_STORE": "redis://127.0.0.1:1",
    "PREDICTOR": "http://127.0.0.1:1",
    "TOKEN": "t" * 16,
    "USER_KEY": "k" * 16,
}


@pytest.fixture
def environment(monkeypatch):
    def apply(**variables):
        for name, value in (VALID | variables).items():
            monkeypatch.setenv(f"FOGCACHE_{name}", value)

    return apply


@pytest.mark.parametrize(
    ("text", "capacity"),
    [
        ("600", Capacity(600)),
        ("600B", Capacity(600, True)),
        ("256MiB", Capacity(2**28, True)),
        ("1.5 gb", Capacity(1_500_000_000, True)),
        ("2k", Capacity(2048, True)),
    ],
)
def test_a_bare_number_counts_objects_and_a_unit_counts_bytes(text, capacity):
    assert Capacity.parse(text) == capacity == Capacity.parse(str(capacity))


@pytest.mark.parametrize("text", ["", "0", "-5", "1.5", "0MiB", "ten", "5 parsecs", "1e3"])
def test_a_wrong_capacity_is_refused(text):
    with pytest.raises(InputError, match="not a capacity"):
        Capacity.parse(text)


def test_durations():
    assert [parse_duration(text) for text in ("250ms", "3", "2m", "1d")] == [0.25, 3, 120, 86400]


def test_settings_are_read_with_their_units(environment, tmp_path):
    (tmp_path / "token").write_text("f" * 20 + "\n")
    environment(CAPACITY="600", CYCLE="2m", POLICY="LRU", TOKEN="", TOKEN_FILE=f"{tmp_path}/token")
    settings = load(FapSettings)
    assert (settings.capacity, settings.cycle, settings.policy) == (Capacity(600), 120, "lru")
    assert settings.origin == "http://127.0.0.1:1"
    assert settings.token.get_secret_value() == "f" * 20


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("ORIGIN", "", "is not set"),
        ("ORIGIN", "example.org", "must be a URL"),
        ("ORIGIN", "http://example.org/site", "no path"),
        ("CAPACITY", "lots", "not a capacity"),
        ("POLICY", "belady", "only in `fogload simulate`"),
        ("POLICY", "best", "choose from fifo"),
        ("PORT", "70000", "65535"),
        ("CYCLE", "0", "greater than 0"),
        ("STORE", "http://:hunter2@host", "redis://"),
        ("TOKEN", "hunter2", "16 or more"),
        ("MAX_OBJECT", "1GiB", "FOGCACHE_STAGING"),
        ("CAPACTY", "600", "did you mean FOGCACHE_CAPACITY"),
    ],
)
def test_a_wrong_setting_is_named(environment, name, value, cause):
    environment(**{name: value})
    with pytest.raises(InputError) as raised:
        load(FapSettings)
    assert f"FOGCACHE_{name}" in str(raised.value)
    assert cause in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_every_setting_is_documented():
    page = (ROOT / "docs" / "configuration.md").read_text()
    assert [name for name in KNOWN if f"`FOGCACHE_{name.upper()}`" not in page] == []


@pytest.mark.parametrize(
    "text",
    [
        '{"/café": ["a", "b"], "/x?y=1": {"rating": 0.5}}',
        "\ufeffURL;Features\r\n/café;a|b\r\n/x?y=1;rating=0.5\r\n",
    ],
)
def test_a_catalogue_file_is_json_or_csv(tmp_path, text):
    (tmp_path / "file").write_text(text)
    assert read_catalogue(tmp_path / "file") == {
        "/caf%C3%A9": {"a": 1, "b": 1},
        "/x?y=1": {"rating": 0.5},
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"/a": {"x": 2}}', "'/a'.*less than or equal to 1"), ("{", "JSON"), ('{"a": []}', "'a'")],
)
def test_a_wrong_catalogue_names_the_place(tmp_path, text, cause):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_catalogue(tmp_path / "file")
