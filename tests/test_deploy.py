"""What can be checked of the deployment files without starting them."""

import json
import re
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml

from fogcache._settings import KNOWN, FapSettings, LearnerSettings, PredictorSettings, load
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


def test_each_alert_is_tested_says_what_to_do_and_uses_real_metrics():
    folder = ROOT / "deploy" / "prometheus"
    [group] = yaml.safe_load((folder / "alerts.yml").read_text())["groups"]
    cases = yaml.safe_load((folder / "alerts.test.yml").read_text())["tests"]
    assert [rule["alert"] for rule in group["rules"]] == [case["name"] for case in cases]
    source = "".join(path.read_text() for path in (ROOT / "services").rglob("*.py"))
    for rule in group["rules"]:
        assert rule["annotations"]["action"]
        for name in re.findall(r"fogcache_\w+", rule["expr"]):
            assert f'"{name}"' in source or f'"{name.removesuffix("_total")}"' in source
    if not shutil.which("promtool"):
        pytest.skip("running the rules needs promtool")
    subprocess.run(["promtool", "test", "rules", folder / "alerts.test.yml"], check=True)


def test_the_kubernetes_manifests_fit_the_schemas_and_the_settings():
    folder = ROOT / "deploy" / "kubernetes"
    base = yaml.safe_load((folder / "kustomization.yaml").read_text())
    text = "\n---\n".join((folder / name).read_text() for name in base["resources"])
    if shutil.which("kubectl"):
        text = subprocess.check_output(["kubectl", "kustomize", folder], text=True)
    common = dict(each.split("=", 1) for each in base["configMapGenerator"][0]["literals"])
    common |= {"FOGCACHE_TOKEN": "t" * 16, "FOGCACHE_USER_KEY": "k" * 16}
    kinds = {"fap": FapSettings, "predictor": PredictorSettings, "learner": LearnerSettings}
    for resource in yaml.safe_load_all(text):
        kubernetes_validate.validate(resource, "1.33", strict=True)
        pod = resource.get("spec", {}).get("template", {}).get("spec", {})
        for container in pod.get("containers", []):
            assert pod["enableServiceLinks"] is False
            env = {}
            for each in container["env"]:
                value = each.get("value", "given")
                env[each["name"]] = re.sub(r"\$\((\w+)\)", lambda m, env=env: env[m[1]], value)
            if kind := kinds.pop(container["name"], None):
                ours = {
                    name: value for name, value in (common | env).items() if "FOGCACHE_" in name
                }
                assert {name.removeprefix("FOGCACHE_").lower() for name in ours} <= set(KNOWN)
                assert "given" in load(kind, ours).region_store
    assert not kinds
