"""Processes that run commands without end, and say which of them have succeeded."""

import io
import os
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path

from perfsift.cli import main
from perfsift.core.units import format_time

T = 1_700_000_400


def run(*words):
    with redirect_stdout(io.StringIO()):
        assert main([str(word) for word in words]) == 0


def ingest(number):
    """Each batch is two samples of a stack of its own, in two windows of time."""
    rows = [f"{format_time(T + number + later)},main;batch{number},1" for later in (0, 10**6)]
    Path(name := f"{number}-{os.getpid()}.csv").write_text("\n".join(["time,stack,count", *rows]))
    run("ingest", "--service", "shop", name)


def work(kind, folder, first, detail, pipe):
    os.chdir(folder)
    pipe.send("ready")
    for number in count(first):
        if kind == "ingest":
            ingest(number)
        elif kind == "compact":
            run("compact", "--service", "shop")
        elif kind == "scan":
            run("scan", "--service", "travel", "--as-of", format_time(detail))
        else:
            run("triage", detail, "--note", number)
        pipe.send(number)
