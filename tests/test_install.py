"""The package as users install it, away from the checkout."""

import subprocess
import sys

import pytest

from harness import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_after_a_plain_install(tmp_path, source):
    def call(*arguments):
        return subprocess.check_output(arguments, cwd=tmp_path, text=True)

    call(sys.executable, "-m", "venv", "env")
    if source == "wheel":
        call("env/bin/pip", "wheel", "--quiet", "--no-deps", ROOT)
        call("env/bin/pip", "install", "--quiet", *tmp_path.glob("fogcache-*.whl"))
    else:
        call("env/bin/pip", "install", "--quiet", f"git+{ROOT.as_uri()}")
    assert "0 errors, 0 corrupt bodies" in call("env/bin/fogload", "demo", "--limit", "2000")
