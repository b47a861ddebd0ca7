import json
import shutil
from pathlib import Path

import pytest

from perfsift.core.units import format_time
from perfsift.demo import STEPS
from perfsift.ebpf.compiled import read_object
from tests.kernels.guests import ROOT, Guest


@pytest.mark.long
def test_samples_taken_under_linux_6_1_lead_to_the_guilty_commit(perfsift, tmp_path):
    guest = Guest("6.1")
    read_object()  # here, where compiling is fast
    shutil.copy(Path(__file__).with_name("programs") / "release.py", tmp_path)
    guest.run(tmp_path, "env", f"PYTHONPATH={ROOT}", guest.python, "release.py")

    first, last = map(format_time, json.loads((tmp_path / "times.json").read_text()))
    settings = ["--config", tmp_path / "demo/pipeline.yaml"]
    scan = perfsift("scan", "--replay-from", first, "--as-of", last, *settings)
    assert scan.status == 0, scan.err
    found = json.loads(perfsift("report", "--format", "json", *settings).out)["regressions"]
    [slower] = [step for step in STEPS if step.planted == "slower"]
    blamed = [(f"{one['subroutine']} ({one['file']})", one["causes"][0]["title"]) for one in found]
    assert blamed == [(slower.subroutine, slower.title)]
