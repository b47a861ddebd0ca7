"""How often scans report a service metric that has not changed, and how often they catch one that has.

Simulates metrics of several shapes, each as it is and with a step, and replays a week of the default scans.
"""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from perfsift.config import Config
from perfsift.core.readings import Readings
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, HOUR, MINUTE, WEEK, parse_time
from perfsift.rootcause.changelog import ChangeLog
from perfsift.scan.job import make_job
from perfsift.scan.metrics.scanning import ServiceMetrics
from perfsift.state import State
from perfsift.store import Store

END = parse_time("2026-03-30")
TIMES = np.arange(END - 4 * WEEK, END, 10 * MINUTE)
DAILY = np.sin(2 * np.pi * TIMES / DAY)
WEEKEND = (TIMES // DAY + 3) % 7 >= 5


def noise(rng, size, memory=0.0):
    return size * lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(TIMES)))


def spikes(rng, rate, bins):
    return np.convolve(rng.random(len(TIMES)) < rate, np.ones(bins))[: len(TIMES)] > 0


SHAPES = {  # the factor that is planted, and the values for a factor at each time
    "steady": (1.05, lambda rng, by: 100 * by * np.exp(noise(rng, 0.03))),
    "daily": (1.05, lambda rng, by: 100 * by * np.exp(0.3 * DAILY + noise(rng, 0.03))),
    "spiky": (1.10, lambda rng, by: 100 * by * np.exp(noise(rng, 0.05)) * (1 + 20 * spikes(rng, 0.02, 1))),
    "incidents": (1.10, lambda rng, by: 100 * by * np.exp(noise(rng, 0.03)) * (1 + spikes(rng, 0.003, 12))),
    "drifting": (1.20, lambda rng, by: 100 * by * np.exp(noise(rng, 0.03, 0.95) + noise(rng, 0.02))),
    "throughput": (0.85, lambda rng, by: 900 * by * np.exp(0.6 * DAILY - 0.4 * WEEKEND + noise(rng, 0.03, 0.5))),
    "errors": (5.00, lambda rng, by: rng.poisson(0.2 * by).astype(float)),
    "sawtooth": (1.10, lambda rng, by: by * (500 + 100 * (TIMES % (5 * HOUR)) / (5 * HOUR) + noise(rng, 3))),
}


def replay(folder, seeds):
    """The starts of the planted steps by series, the regressions, and the number of times a series was judged."""
    metrics = [{"name": name, "table": "-", "higher_is_better": by < 1} for name, (by, _) in SHAPES.items()]
    scans = [{"name": "steps", "skip": ["pairwise"]}, {"name": "creep", "kind": "long-term", "skip": ["pairwise"]}]
    config = Config.model_validate({"store": folder, "services": {"shop": {"metrics": metrics, "scans": scans}}})
    service, store, planted, series = config.service("shop"), Store.of(config), {}, []
    for number, (metric, (factor, shape)) in enumerate(zip(service.metrics, SHAPES.values(), strict=True)):
        readings = []
        for seed in seeds:
            rng = np.random.default_rng([seed, number])
            start = int(rng.integers(END - 6 * DAY, END - 2 * DAY))
            readings.append(Readings({"quiet": str(seed)}, TIMES, shape(rng, np.ones(len(TIMES)))))
            readings.append(Readings({"step": str(seed)}, TIMES, shape(rng, np.where(start <= TIMES, factor, 1))))
            planted[readings[-1].name(metric.name)] = start
        series.append((metric, readings))
    watched, state, judged = ServiceMetrics(series, {}, False), State(store), 0
    turns = [(as_of, scan) for scan in service.scans for as_of in range(END - WEEK, END, scan.every)]
    for as_of, scan in sorted(turns, key=lambda turn: turn[0]):
        job, run = make_job(store, "shop", service, scan, as_of), ScanRun("shop", scan.name, as_of)
        run, rejected, changed = watched.added_to(job, ChangeLog(None, [], []), state, run, [], [])
        state.save_scan(run, rejected, changed)
        judged += run.series
    return planted, state.regressions.all(), judged


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[21, 22, 23, 24, 25])
    seeds, began = parser.parse_args().seeds, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        planted, regressions, judged = replay(Path(folder), seeds)
    found, false = Counter(), Counter()
    for regression in regressions:
        is_true = (
            abs(regression.started - planted.get(regression.subroutine, 0)) <= 3 * HOUR and regression.status == "open"
        )
        (found if is_true else false)[regression.measure.name] += 1
        if not is_true:
            off = (
                f", {(regression.started - planted[regression.subroutine]) / HOUR:+.1f} h"
                if regression.subroutine in planted
                else ""
            )
            print(
                f"false: {regression.subroutine} by {regression.scan}, "
                f"{regression.before:.4g} to {regression.after:.4g}, {regression.status}{off}"
            )
    print(f"{'shape':<12}{'step':>7}{'found':>9}{'false':>7}")
    for name, (factor, _) in SHAPES.items():
        print(f"{name:<12}{factor - 1:>+7.0%}{f'{found[name]}/{len(seeds)}':>9}{false[name]:>7}")
    print(f"{1000 * (time.process_time() - began) / judged:.1f} ms of CPU for each series and scan")


if __name__ == "__main__":
    main()
