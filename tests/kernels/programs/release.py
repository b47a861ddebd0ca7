"""Runs in the guest: the sampling half of `perfsift demo`. It leaves the demo's folder, and the times to scan."""

import json
import os
import shutil
import time
from functools import cache
from pathlib import Path

from perfsift.demo.running import Demo
from perfsift.profiler.recorder import Recorder

RATE = 99  # at the demo's own rate, the emulator would do little but sample
RELEASE_SECONDS = 12


@cache
def announce(doing):
    print(time.strftime("%X"), doing, flush=True)
    os.fsync(1)  # so that the host can follow the log


with Recorder(RATE, "libbpf") as recorder:
    demo = Demo.create(folder := Path(os.environ["TMPDIR"], "demo"), RELEASE_SECONDS)
    Path("times.json").write_text(json.dumps(demo.release_all(recorder, lambda doing, _: announce(doing))))
shutil.copytree(folder, "demo")
