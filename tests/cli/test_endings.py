"""How commands end: when they are interrupted, when nobody reads them, and when a package is missing."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

from perfsift.core.units import format_time
from tests.scanned_shop import END, START
from tests.wheels import needs_ray

pytestmark = pytest.mark.usefixtures("shop")
COMMAND = sys.executable, "-m", "perfsift"


def marked(mark):
    """The command lines of the processes that have `mark` in their environment."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if mark.encode() in (folder / "environ").read_bytes():
                found.append((folder / "cmdline").read_text())
    return found


def wait_until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.parametrize(
    ("words", "child"),
    [
        pytest.param(
            ["scan", "--replay-from", format_time(START), "--as-of", format_time(END)], "raylet", marks=needs_ray
        ),
        (["demo"], "serve.py"),
    ],
    ids=["scan on Ray", "demo"],
)
def test_ctrl_c_ends_quietly_and_leaves_no_process(tmp_path, words, child):
    settings, mark = tmp_path / "pipeline.yaml", f"MARK={tmp_path}"
    settings.write_text(settings.read_text().replace("executor: local", "executor: ray"))
    options = {"cwd": tmp_path, "env": os.environ | {"MARK": str(tmp_path)}, "start_new_session": True, "text": True}
    options["preexec_fn"] = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's background job ignores it
    with subprocess.Popen([*COMMAND, *words], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options) as process:
        wait_until(lambda: any(child in line for line in marked(mark)))
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in errors) == (130, False), errors
    wait_until(lambda: not marked(mark))


@pytest.mark.parametrize("words", ["report", "export --service shop --format folded"])
def test_a_closed_pipe_ends_quietly(tmp_path, words):
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([*COMMAND, *words.split()], cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (ended.returncode, "Error" in ended.stderr) == (141, False), ended.stderr


def test_a_missing_package_is_named(perfsift, monkeypatch):
    monkeypatch.setitem(sys.modules, "shtab", None)
    status, _, err = perfsift("completion", "bash")
    assert (status, "needs the package shtab" in err) == (6, True)
