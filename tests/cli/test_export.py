import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _samples(perfsift):
    rows = "2026-03-02T12:00Z,main;計算,1\n2026-03-02T12:10Z,main;計算,2\n2026-03-02T12:20Z,main,4\n"
    Path("samples.csv").write_text(f"time,stack,count\n{rows}", encoding="utf-8")
    assert perfsift("ingest", "--service", "shop", "samples.csv").status == 0


def test_the_span_includes_its_start_but_not_its_end(perfsift):
    span = ("--from", "2026-03-02T12:10", "--to", "2026-03-02T12:20")
    assert perfsift("export", "--service", "shop", "--format", "folded", *span) == (0, "main;計算 2\n", "")


def test_everything_is_written_as_utf8_in_any_locale():
    command = [sys.executable, "-m", "perfsift", "export", "--service", "shop"]
    out = subprocess.check_output(command, env=os.environ | {"LC_ALL": "C", "PYTHONIOENCODING": "ascii"})
    assert out == "main 4\nmain;計算 3\n".encode()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--service", "shpo"], 4, "the store has no samples of 'shpo'. It has 'shop'."),
        (["--service", "shop", "--from", "2026-03-03"], 8, "'shop' has no samples from 2026-03-03T00:00:00Z"),
        (["--service", "shop", "--from", "2026-03-03", "--to", "2026-03-02"], 4, "--from is not before --to"),
        (["--service", "shop", "--format", "pprof"], 2, "invalid choice"),
    ],
)
def test_nothing_to_export_is_an_error(perfsift, words, status, message):
    outcome = perfsift("export", *words)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err
