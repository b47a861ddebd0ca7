"""Whatever was acknowledged is there exactly once, and the next command works."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from perfsift.core.units import HOUR, format_time
from perfsift.state import State
from tests.scan.conftest import Trial
from tests.store import victims

FORKS = multiprocessing.get_context("forkserver")
LIBRARIES = ("perfsift", "duckdb", "pandas", "pyarrow", "rich", "scipy", "statsmodels")
BESIDE = {"ingest": "ingest", "compact": "ingest", "scan": "triage", "triage": "triage"}


class Victim:
    def __init__(self, kind, folder, first, detail):
        self.kind, self.first, (self.pipe, theirs) = kind, first, FORKS.Pipe()
        self.process = FORKS.Process(target=victims.work, args=(kind, folder, first, detail, theirs), daemon=True)
        self.process.start()
        theirs.close()
        assert self.pipe.recv() == "ready"

    def cpu_seconds(self):
        ticks = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")

    def let_work(self, seconds):
        """Of its own CPU time, so that it gets as far on a busy machine."""
        while self.process.is_alive() and self.cpu_seconds() < seconds:
            time.sleep(0.003)

    def kill(self):
        """The numbers that it acknowledged."""
        self.process.kill()
        self.process.join()
        assert self.process.exitcode == -signal.SIGKILL, f"a {self.kind} failed"
        numbers = []
        with self.pipe, suppress(EOFError):
            while True:
                numbers.append(self.pipe.recv())
        return numbers


@pytest.mark.parametrize(
    ("seed", "rounds"), [(9, 8), *(pytest.param(seed, 40, marks=pytest.mark.long) for seed in range(5))]
)
def test_kills_at_random_moments(tmp_path, monkeypatch, seen, seed, rounds):
    fleet, chance = Trial(tmp_path, ["own_code"], 1, "deploys"), random.Random(seed)
    store, state, as_of = fleet.store, State(fleet.store), fleet.planted[0].start + 8 * HOUR
    monkeypatch.chdir(tmp_path)
    with (tmp_path / "pipeline.yaml").open("a") as settings:
        settings.write("executor: local\n")
    victims.run("scan", "--as-of", format_time(as_of))
    [regression], rejections = state.regressions.all(), len(state.scans.rejections("travel"))
    victims.ingest(0)
    victims.run("compact")
    victims.run("triage", regression.id, "--note", "first")
    # A victim starts with what these commands have loaded, or most kills would hit an import.
    FORKS.set_forkserver_preload([name for name in sys.modules if name.partition(".")[0] in LIBRARIES])
    details, batches, notes = {"scan": as_of, "triage": regression.id}, {0}, set()
    finished, lasts = Counter(), {}

    for number in range(rounds):
        kind = list(BESIDE)[number % 4]
        if kind == "scan":  # so that a run that is half saved would show
            with state.database.transaction() as connection:
                for table in ("scans", "rejections"):
                    connection.exec_driver_sql(f"DELETE FROM {table}")
        pair = [
            Victim(one, tmp_path, 1000 * (2 * number + place + 1), details.get(one))
            for place, one in enumerate([kind, BESIDE[kind]])
        ]
        if kind not in lasts:  # the first of a kind finishes once, which tells how long that takes
            pair[0].pipe.poll(None)
            lasts[kind] = pair[0].cpu_seconds()
        pair[0].let_work(chance.uniform(0.1, 1.4) * lasts[kind])
        done = [victim.kill() for victim in pair]
        finished[kind] += len(done[0])

        merged = store.merged("shop")
        assert set(merged.values()) == {2}
        written = Counter(action.note for action in State(store).triage.read()[regression.id].actions)
        assert set(written.values()) <= {1}
        assert {("main", f"batch{one}") for one in batches} <= set(merged)
        for victim, numbers in zip(pair, done, strict=True):
            if victim.kind == "ingest":
                assert {("main", f"batch{one}") for one in numbers} <= set(merged)
                victims.ingest(unanswered := victim.first + len(numbers))  # as its sender would
                batches |= {*numbers, unanswered}
            elif victim.kind == "triage":
                notes |= set(map(str, numbers))
            elif victim.kind == "scan":
                has_run = bool(state.scans.judged_times("travel", regression.scan, as_of, as_of + 1))
                assert has_run or not numbers
                assert has_run == any(one.scan == regression.scan for one in state.scans.rejections("travel"))
        assert notes <= set(written)
        assert [one.id for one in state.regressions.all()] == [regression.id]

    assert all(finished[kind] for kind in BESIDE), finished
    victims.run("compact")
    victims.run("scan", "--service", "travel", "--as-of", format_time(as_of))
    assert seen(store, width=600) == {("main", f"batch{one}"): 2 for one in batches}
    assert len(state.scans.rejections("travel")) >= rejections > 0
    assert store.losses("shop", 0, 2**33) == []


# In a namespace of its own, on a file system of 2 MB, with less and less of it left.
FULL_DISK = """\
import os, subprocess, sys
from contextlib import suppress
from pathlib import Path
from perfsift.core.errors import StoreError
from perfsift.core.runs import ScanRun
from perfsift.core.model import Profile
from perfsift.store import Store
from perfsift.state import State

subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", sys.argv[1]], check=True)
store, ballast, batches, refusals = Store(Path(sys.argv[1], "store")), Path(sys.argv[1], "ballast"), [], set()
steps = {
    "write": lambda: store.write("shop", batches[-1], 600),
    "compact": lambda: store.compact("shop"),
    "scan": lambda: State(store).save_scan(ScanRun("shop", "steps", len(batches))),
}
for pages in (0, 1, 2, 3, 4, 6, 9):
    batches.append([Profile.from_counts({(len(batches), (f"batch{len(batches)}",)): 1})])
    for name, step in steps.items():
        disk = os.statvfs(sys.argv[1])
        ballast.write_bytes(bytes((disk.f_bavail - pages) * disk.f_frsize))
        try:
            step()
        except StoreError as error:
            assert "free space" in str(error), error
            refusals.add(name)
        assert set(store.merged("shop").values()) <= {1}
        ballast.unlink()
        step()
assert refusals == set(steps), refusals
assert list(store.merged("shop").values()) == [1] * len(batches)
assert State(store).scans.judged_times("shop", "steps", 1, 99) == list(range(1, len(batches) + 1))
assert not list(store.root.rglob(".draft-*"))
"""


def test_a_full_disk_is_named_and_loses_nothing(tmp_path, tool):
    private = [tool("unshare"), "--mount"]
    if subprocess.run([*private, "mount", "-t", "tmpfs", "tmpfs", tmp_path], capture_output=True).returncode:
        pytest.skip("this user may not mount a small file system")
    subprocess.run([*private, sys.executable, "-c", FULL_DISK, tmp_path], check=True)
