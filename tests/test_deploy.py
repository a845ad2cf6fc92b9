"""What can be checked of the deployment files without starting them."""

import json

import yaml

from fogcache._settings import KNOWN
from harness import ROOT

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
GRAFANA = ROOT / "deploy" / "grafana"


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_every_lasting_service_has_a_health_check():
    assert {name for name, each in SERVICES.items() if "healthcheck" not in each} == {
        "setup",
        "load",
    }


def test_compose_sets_only_real_settings_and_no_secret():
    names = {name for service in SERVICES.values() for name in service.get("environment", {})}
    ours = {name.removeprefix("FOGCACHE_").lower() for name in names if "FOGCACHE_" in name}
    assert ours <= set(KNOWN) - {"token", "user_key"}
    assert not any("PASSWORD" in name for name in names)


def test_grafana_is_given_the_dashboard_and_the_data_source_that_it_names():
    [source] = yaml.safe_load((GRAFANA / "datasource.yml").read_text())["datasources"]
    [provider] = yaml.safe_load((GRAFANA / "provider.yml").read_text())["providers"]
    text = (GRAFANA / "dashboard.json").read_text()
    assert {panel["datasource"]["uid"] for panel in json.loads(text)["panels"]} == {source["uid"]}
    assert "${" not in text

    mounts = dict(volume.split(":")[:2] for volume in SERVICES["grafana"]["volumes"])
    assert mounts["./deploy/grafana/dashboard.json"].startswith(provider["options"]["path"] + "/")
    assert all((ROOT / path).is_file() for path in mounts if path.startswith("./"))


def test_panels_do_not_overlap():
    cells = [
        (x, y)
        for panel in json.loads((GRAFANA / "dashboard.json").read_text())["panels"]
        for box in [panel["gridPos"]]
        for x in range(box["x"], box["x"] + box["w"])
        for y in range(box["y"], box["y"] + box["h"])
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23


def test_lock_files_hold_no_addresses():
    for name in ("requirements.lock", "requirements-dev.lock"):
        assert "://" not in (ROOT / name).read_text()
