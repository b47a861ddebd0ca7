"""Runs in the guest: the sampling half of `perfsift demo`. It leaves the demo's folder, and the times to scan."""

import json
import os
import shutil
from pathlib import Path

from perfsift.demo import RATE, Demo
from perfsift.profiler.recorder import Recorder

RELEASE_SECONDS = 12  # twice the demo's, as each release starts more slowly here

with Recorder(RATE, "libbpf") as recorder:
    demo = Demo.create(folder := Path(os.environ["TMPDIR"], "demo"), RELEASE_SECONDS)
    Path("times.json").write_text(json.dumps(demo.release_all(recorder, lambda *_: None)))
shutil.copytree(folder, "demo")
