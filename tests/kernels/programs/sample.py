"""Runs in the guest: samples each command of plan.json with its loader, and writes what it saw to results.json."""

import json
import os
import platform
import re
import subprocess
from collections import Counter
from contextlib import suppress
from pathlib import Path

from perfsift.profiler.recorder import Recorder

RATE = 99


def verified_instructions():
    """`bpf_prog_info.verified_insns` of each program that this process holds."""
    counts = []
    for path in Path("/proc/self/fdinfo").iterdir():
        with suppress(FileNotFoundError):  # the listing's own
            counts += map(int, re.findall(r"verified_insns:\s+(\d+)", path.read_text()))
    return counts


def sample(recorder, command):
    for type in recorder.types:
        recorder.take(type=type)
    before = Counter(recorder.losses())
    with recorder.launch(command, stdin=subprocess.DEVNULL) as process:
        assert process.wait() == 0, command
    taken = {type: list(recorder.take(type=type).merged().items()) for type in recorder.types}
    return {"stacks": taken.pop("cpu"), **taken, "losses": Counter(recorder.losses()) - before}


os.sched_setaffinity(0, {1})  # shared with the commands, so that `nice` decides who is ahead, and not the host
plan = json.loads(Path("plan.json").read_text())
with Recorder(RATE, plan["loader"], types=("cpu", "wait", "memory")) as recorder:
    results = {
        "machine": f"{platform.machine()} {platform.release()}",
        "verified": verified_instructions(),
        "runs": {name: sample(recorder, command) for name, command in plan["commands"].items()},
        "unsupported": recorder.unsupported(),
    }
Path("results.json").write_text(json.dumps(results))
