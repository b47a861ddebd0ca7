"""The disk that a store takes in a year under the default retention, beside what it would take unpruned.

`year` writes, compacts and prunes 365 days of a small service: 2,000 stacks, and ten seconds of one core in each bin.
Its scans are recorded and not run, and it has a regression every two weeks.
`day` prunes one whole day of one busy core on Django's stacks, and works out a year of that.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from server_load import make_stacks

from perfsift.config import Config
from perfsift.core.calls import StackTable
from perfsift.core.model import Profile
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, HOUR, format_size
from perfsift.operations.compacting import compact_store
from perfsift.operations.retention import SLACK
from perfsift.regressions.life import Life
from perfsift.regressions.regression import Regression
from perfsift.state import State
from perfsift.store.pruning import Pruning

START, BIN, RATE, WINDOW = 20_000 * DAY, 600, 99, 2 * DAY


def sampled(random, stacks, shares, seconds):
    index = random.choice(len(stacks), RATE * len(seconds), p=shares / shares.sum())
    used, index = np.unique(index, return_inverse=True)
    times, revision = np.repeat(seconds, RATE), f"r{seconds[0] // WINDOW}"
    return Profile(
        stacks.take(used), index, times, np.ones(len(times), int), revision, {"host": "a1"}, origin=str(seconds[0])
    )


def sizes(store):
    """Bytes by table, without the files that were just replaced."""
    return {
        kind: sum(file.stat().st_size for file in store.root.glob(f"services/shop/{kind}/*"))
        for kind in ("samples", "stacks", "series", "totals")
    }


def year(config, random):
    stacks, state, unpruned = StackTable.of(make_stacks(random)[:2000]), State.of(config), 0
    shares = 1 / random.permutation(np.arange(1, len(stacks) + 1))
    for number, start in enumerate(range(START, START + 365 * DAY, WINDOW), 1):
        seconds, before = (
            (np.arange(start, start + WINDOW, BIN)[:, None] + np.arange(10)).ravel(),
            sum(sizes(state.store).values()),
        )
        state.store.write("shop", [sampled(random, stacks, shares, seconds)], BIN, tidy=False)
        unpruned += sum(sizes(state.store).values()) - before
        where = {"id": str(number), "service": "shop", "scan": "steps", "subroutine": stacks[0][-1]}
        rise = Regression(
            **where,
            life=Life(start + DAY),
            started=start + 12 * HOUR,
            settled=start + 12 * HOUR,
            before=0.01,
            after=0.02,
            error=0,
        )
        state.save_scan(ScanRun("shop", "steps", now := start + WINDOW), changed=[rise] * (number % 7 == 0))
        if number % 15 == 0 or now >= START + 365 * DAY:
            assert not any(result.error for result in compact_store(config, now=now))
            size = sum(sizes(state.store).values())
            print(f"day {2 * number:3}: {format_size(size)}, and unpruned {format_size(unpruned)}", flush=True)
    print(sizes(state.store))


def day(config, random):
    from real_stacks import Service

    service, store = Service(), State.of(config).store
    for start in range(START, START + DAY, 6 * HOUR):
        store.write("shop", [sampled(random, service.stacks, service.shares, np.arange(start, start + 6 * HOUR))], BIN)
    store.compact("shop")
    whole = sizes(store)
    store.compact("shop", prunings={"cpu": Pruning(START + WINDOW)})
    pruned, kept = sizes(store), (max(scan.span for scan in config.service("shop").scans) + SLACK + WINDOW) / DAY
    kept += 26 * 74 * BIN / DAY  # around a regression every two weeks
    before, after = sum(whole.values()), sum(pruned.values())
    print(f"a day: {format_size(before)} {whole}\npruned: {format_size(after)} {pruned}")
    print(f"a year: {format_size(kept * before + (365 - kept) * after)}, and unpruned {format_size(365 * before)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=["year", "day"])
    run = {"year": year, "day": day}[parser.parse_args().run]
    with tempfile.TemporaryDirectory() as folder:
        run(Config(store=Path(folder)), np.random.default_rng(1))
