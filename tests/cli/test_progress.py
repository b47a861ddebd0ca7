"""Long work shows progress on a terminal, and none in a pipe."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from perfsift.core.units import format_time
from tests.scanned_shop import END

WORK = {
    "ingest --service shop one.folded": "Storing",
    "export --service shop": "Merging",
    f"scan --as-of {format_time(END)}": "Scanning",
    "compact": "Compacting",
    "report --format html": "Drawing",
    "analyze runs.csv": "Analyzing",
    "results add runs.csv --branch main": "Comparing",
}


@pytest.fixture(autouse=True)
def _desk(shop, perfsift, monkeypatch):
    Path("one.folded").write_text("main;work 5\n")
    Path("runs.csv").write_text("run,time_ms\n" + "".join(f"{run},{run % 3 + 10}\n" for run in range(20)))
    monkeypatch.setenv("TERM", "xterm")


def drain(screen):
    shown = b""
    with suppress(OSError):  # how Linux says that the other end has closed
        while more := os.read(screen, 1 << 16):
            shown += more
    os.close(screen)
    return shown.decode()


@pytest.mark.parametrize("words", WORK)
def test_a_terminal_shows_progress(perfsift, monkeypatch, words):
    screen, line = os.openpty()
    with ThreadPoolExecutor() as reader, os.fdopen(line, "w") as terminal, monkeypatch.context() as patch:
        shown = reader.submit(drain, screen)
        patch.setattr(sys, "stderr", terminal)
        status, out, _ = perfsift(*words.split())
    assert (status, WORK[words] in shown.result(), "\x1b" in out) == (0, True, False)


@pytest.mark.parametrize("words", WORK)
def test_a_pipe_gets_none_even_where_colour_is_forced(perfsift, monkeypatch, words):
    monkeypatch.setenv("FORCE_COLOR", "1")
    status, _, err = perfsift(*words.split())
    assert (status, [line for line in err.splitlines() if not line.startswith("perfsift: ")]) == (0, [])
