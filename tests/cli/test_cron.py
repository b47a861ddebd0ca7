"""The example for cron works, and leaves only warnings for its mail."""

import subprocess
import sys
import time
from pathlib import Path

from perfsift.core.units import DAY
from perfsift.state import State
from tests.scanned_shop import samples

EXAMPLE = Path(__file__).parents[2] / "examples/cron/perfsift"


def test_each_line_runs(shop, tmp_path):
    now = int(time.time()) // 600 * 600
    shop.store.write("shop", [samples(now - 2 * DAY, now)], 600)
    (program := tmp_path / "perfsift").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m perfsift "$@"\n')
    program.chmod(0o755)
    bare = {"PATH": f"{tmp_path}:/usr/bin:/bin", "PYTHONPATH": str(EXAMPLE.parents[2])}
    jobs = [line.split(maxsplit=6)[6] for line in EXAMPLE.read_text().splitlines() if line[:1].isdigit()]
    assert (len(jobs), "%" in "".join(jobs)) == (2, False)  # cron takes `%` for a line break
    for job in jobs:
        line = job.replace("/etc/perfsift", str(tmp_path))
        ended = subprocess.run(line, shell=True, cwd=tmp_path / "repo", env=bare, capture_output=True, text=True)
        others = [said for said in ended.stderr.splitlines() if not said.startswith("perfsift: warning: ")]
        assert (ended.returncode, ended.stdout, others) == (0, "", [])
    assert [run.as_of >= now for run in State(shop.store).scans.latest()] == [True]
