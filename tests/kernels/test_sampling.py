"""The sampler on the kernels and processors that servers have. Each guest boots once, and samples all programs."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest

from perfsift.core import waits
from perfsift.core.frames import TRUNCATED
from perfsift.ebpf.compiled import object_path, read_object
from perfsift.ebpf.loader import LIFECYCLE, ON_PERF_EVENTS, ON_SCHEDULER
from tests.kernels.cross import cross_compile
from tests.kernels.guests import ROOT, Guest, installed

SOURCES = Path(__file__).with_name("programs")
VERIFIERS_LIMIT = 1_000_000
SHORT_PROGRAMS = 5
ENOUGH = 10  # samples; a busy host takes time from the guest that the guest counts as its programs'

QUICK = (Guest("6.1"), "libbpf")
GUESTS = [Guest("6.1"), Guest("6.12"), Guest("6.1", "arm64")]
CASES = [
    pytest.param(case, id="-".join([*guest, loader]), marks=[] if case == QUICK else [pytest.mark.long])
    for guest in GUESTS
    for loader in ("libbpf", "bcc")
    for case in [(guest, loader)]
]


def build(guest, folder, go):
    """The native programs, and for ARM64 perfsift itself. Returns the settings that the guest needs for that."""
    env = os.environ | {"GOARCH": guest.architecture, "GOTOOLCHAIN": "local", "GOPROXY": "off", "CGO_ENABLED": "0"}
    subprocess.run([go, "build", "-ldflags=-s", "-o", "go", "chain.go"], cwd=folder, env=env, check=True)
    read_object()  # here, where compiling is fast and its result can be kept
    for name, *flags in (["chain"], ["libchain.so", "-shared", "-fPIC"]):
        if guest.architecture == "arm64":
            cross_compile((SOURCES / "chain.c").read_text(), folder / name, *flags)
        else:
            subprocess.run(["cc", "-O2", *flags, "chain.c", "-o", name], cwd=folder, check=True)
    if guest.architecture == "amd64":
        return [f"PYTHONPATH={ROOT}"]
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    [wheel] = folder.glob("perfsift-*-py3-none-any.whl")
    zipfile.ZipFile(wheel).extractall(folder / "wheel")
    assert (folder / "wheel" / object_path().relative_to(ROOT)).read_bytes() == read_object()
    shutil.copytree(installed("wheels-arm64"), folder / "wheel", dirs_exist_ok=True)
    return ["PYTHONPATH=wheel", "PYTHONPYCACHEPREFIX=tmp"]


@pytest.fixture(scope="module", params=CASES)
def seen(request, tmp_path_factory, tool):
    (guest, loader), folder = request.param, tmp_path_factory.mktemp("guest")
    shutil.copytree(SOURCES, folder, dirs_exist_ok=True)
    settings = build(guest, folder, tool("go"))
    commands = {
        # First, while nothing is known of the interpreter, and with perfsift far behind.
        "short": ["nice", "-n-20", "sh", "-ec", '"$0" -S short.py; ' * SHORT_PROGRAMS, guest.python],
        "service": ["nice", "-n19", guest.python, "-S", "service.py"],
        "c": ["nice", "-n19", "./chain"],
        "go": ["nice", "-n19", "./go"],
        "waiter": [guest.python, "-S", "waiter.py"],
    }
    (folder / "plan.json").write_text(json.dumps({"loader": loader, "commands": commands}))
    guest.run(folder, "env", *settings, guest.python, "sample.py")
    results = json.loads((folder / "results.json").read_text())
    assert results["machine"].startswith(f"{'aarch64' if 'arm64' in guest else 'x86_64'} {guest.linux}.")
    return results


def paths_to(name, run, shown=lambda frame: True):
    """How many samples reached the function in each way."""
    paths = Counter()
    for stack, count in run["stacks"]:
        names = [frame.split(" (")[0] for frame in stack if shown(frame)]
        if name in names:
            paths[tuple(names[: names.index(name) + 1])] += count
    return paths


def assert_reached_by(expected, paths, run):
    """Each path is there. Any other is rare, and has been reported as incomplete."""
    others = sum(count for path, count in paths.items() if path not in expected)
    assert min(paths[path] for path in expected) >= ENOUGH, paths
    assert others <= min(run["losses"].get("native_stack_incomplete", 0), paths.total() / 4), paths


def test_each_program_leaves_room_under_the_verifiers_limit(seen):
    assert len(seen["verified"]) == len(LIFECYCLE) + len(ON_PERF_EVENTS) + len(ON_SCHEDULER)
    assert 0 < min(seen["verified"]) <= max(seen["verified"]) < VERIFIERS_LIMIT / 2


def test_python_and_native_frames_are_whole_and_in_order(seen):
    run, thread = seen["runs"]["service"], ("Thread._bootstrap", "Thread._bootstrap_inner", "Thread.run")
    paths = paths_to("tiny", run, lambda frame: frame.endswith((".py)", "(libchain.so)", "]")))
    assert_reached_by([(*thread, *["deep"] * 200, "Shop.serve", "relay", "called_back", "middle", "tiny")], paths, run)


def test_short_programs_have_python_frames(seen):
    paths = paths_to("brief", seen["runs"]["short"])
    assert set(paths) == {("<module>", "brief")}
    assert paths.total() >= ENOUGH


def test_waits_have_their_stack_and_kind_and_growth_its_bytes(seen):
    def total(type, *wanted):
        stacks = seen["runs"]["waiter"][type]
        return sum(value for stack, value in stacks if set(wanted) <= set(stack))

    assert total("wait", "nap (waiter.py)", waits.SLEEP) >= 400_000
    assert total("wait", "queue_up (waiter.py)", waits.LOCK) >= 400_000
    assert total("memory", "leak (waiter.py)") == pytest.approx(10_000_000, rel=0.3)


def test_no_sample_is_lost_and_no_file_is_unsupported(seen):
    lost = {"interpreter_not_ready", "kernel_error", "buffer_full"}
    assert {name: run["losses"] for name, run in seen["runs"].items() if lost & set(run["losses"])} == {}
    assert seen["unsupported"] == {}


def test_c_is_unwound_to_its_start_also_from_a_signal_handler(seen):
    run, calls = seen["runs"]["c"], ("sized", "middle", "tiny")
    paths = paths_to("tiny", run, lambda frame: frame == TRUNCATED or re.fullmatch(r"[a-z]+ \(chain\)", frame))
    assert_reached_by([("main", *calls), ("main", "handler", *calls)], paths, run)


def test_stripped_go_is_unwound_to_its_start(seen):
    run, path = seen["runs"]["go"], ("runtime.goexit", "runtime.main", "main.main", "main.outer", "main.middle")
    assert_reached_by([(*path, "main.tiny")], paths_to("main.tiny", run), run)
