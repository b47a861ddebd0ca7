import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.needs import without_privileges


def verdicts(out):
    return {line[9:25].strip(): line[:9].strip() for line in out.splitlines()}


def test_what_only_limits_perfsift_is_a_warning_with_a_remedy(tmp_path, tool):
    doctor = [*without_privileges(tool), sys.executable, "-m", "perfsift", "doctor"]
    out = subprocess.check_output(doctor, cwd=tmp_path, env={"PATH": str(tmp_path)}, text=True)
    expected = {"BPF privilege": "warning", "libbpf sampler": "warning", "git": "warning", "py-spy sampler": "ok"}
    assert verdicts(out).items() >= (expected | {"interpreter": "ok", "settings": "ok"}).items()
    for words in ("CAP_BPF", "Install git", "record will use py-spy"):
        assert words in out


@pytest.mark.parametrize(
    ("settings", "message"),
    [("servces: {}", "Did you mean 'services'?"), ("services: {shop: {repo: gone}}", "services.shop.repo")],
)
def test_wrong_settings_make_it_fail_after_all_other_checks(perfsift, monkeypatch, settings, message):
    monkeypatch.setenv("PATH", os.defpath)
    Path("pipeline.yaml").write_text(settings)
    status, out, _ = perfsift("doctor")
    assert (status, message in out) == (5, True)
    assert verdicts(out).items() >= {"settings": "error", "sampling": "ok", "git": "ok"}.items()
