"""What the store costs after two years, as a ratio to its cost after 16 days, and what a push from a fleet costs.

Times are CPU time: the least of five runs, each on a path that the process has not read before.
"""

import tempfile
import time
from itertools import count
from pathlib import Path

import numpy as np

from perfsift.core.model import Profile
from perfsift.core.units import DAY, MINUTE
from perfsift.store import Store
from perfsift.store.reading import Span

NOW, BIN = 20_000 * DAY, 10 * MINUTE
RANDOM = np.random.default_rng(0)
FRAMES = [f"Class.function_{number} (package/module_{number % 99}.py)" for number in range(2100)]
SERIAL = count()


def call_tree(size):
    stacks = [tuple(FRAMES[:12])]
    while len(stacks) < size:
        stacks.append((*stacks[RANDOM.integers(len(stacks))], FRAMES[RANDOM.integers(12, len(FRAMES))]))
    return stacks


def history(folder, days, stacks):
    """With a new revision every day."""
    rows, bins = np.divmod(np.arange(len(stacks) * DAY // BIN), DAY // BIN)
    profiles = [
        Profile(stacks, rows, NOW - day * DAY + bins * BIN, RANDOM.poisson(50, len(rows)), revision=f"r{day}")
        for day in range(1, days + 1)
    ]
    Store(folder).write("shop", profiles, BIN)
    Store(folder).compact("shop", now=NOW)
    return folder


def push(stacks, size, host=0, start=NOW):
    chosen = [stacks[row] for row in RANDOM.choice(len(stacks), size, replace=False)]
    times, counts = start + RANDOM.integers(10, size=size), RANDOM.integers(1, 4, size)
    return Profile(chosen, np.arange(size), times, counts, "r0", {"host": f"h{host}"}, origin=str(next(SERIAL)))


def cpu_seconds(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def uncached(folder):
    (link := folder.with_name(f"link{next(SERIAL)}")).symlink_to(folder)
    return Store(link)


def by_age(top):
    stacks = call_tree(100)
    folders = [history(top / str(days), days, stacks) for days in (16, 730)]
    operations = {
        "read 14 days of series": lambda store: Span.of(store.files("shop"), NOW - 14 * DAY, NOW, BIN).series(),
        "merge 10 hours": lambda store: store.merged("shop", NOW - 600 * MINUTE, NOW),
        "extent": lambda store: store.extent("shop"),
        "deploys": lambda store: store.deploys("shop", BIN),
        "compact, with nothing to do": lambda store: store.compact("shop", now=NOW),
        "write one batch": lambda store: store.write("shop", [push(stacks, 100)], BIN),
    }
    print(f"{'':30}{'16 days':>10}{'2 years':>10}{'ratio':>7}")
    for name, work in operations.items():
        young, old = (min(cpu_seconds(work, uncached(folder)) for _ in range(5)) for folder in folders)
        print(f"{name:30}{young * 1000:7.1f} ms{old * 1000:7.1f} ms{old / young:7.1f}")


def for_a_fleet(top):
    store, stacks, seconds = Store(top / "fleet"), call_tree(3000), []
    for start in range(NOW, NOW + 120, 30):
        pushes = [push(stacks, 200, host, start + later) for later in (0, 10, 20) for host in range(1000)]
        seconds.append(cpu_seconds(store.write, "shop", pushes, BIN))
    compacting, pushes = cpu_seconds(store.compact, "shop"), 3000 * len(seconds)
    size = sum(path.stat().st_size for path in store.root.glob("services/shop/*/*.parquet"))
    print(f"\nFor each push of 200 stacks, from 1,000 hosts: {sum(seconds) / pushes * 1000:.2f} ms to write,", end=" ")
    print(f"{compacting / pushes * 1000:.2f} ms to compact once, {size / pushes:.0f} bytes")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        by_age(Path(folder))
        for_a_fleet(Path(folder))
