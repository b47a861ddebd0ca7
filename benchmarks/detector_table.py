"""Prints docs/measurements.md's table of detectors: every method's scores and speed, with its default settings.

python benchmarks/detector_table.py LABELLED_FOLDER... [--method NAME]...
"""

import argparse
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from benchmark_series import histories

from perfsift.bench.analysis.evaluation import MARGIN, evaluate, matched, read_labelled
from perfsift.bench.detectors import registry
from perfsift.bench.detectors.voting import Vote


@cache
def detect_once(detector, raw):
    return detector.detect(np.frombuffer(raw))


@dataclass(frozen=True)
class Remembering:
    """Spares an ensemble the work that its members have already done for their own rows."""

    detector: object

    def detect(self, values):
        if isinstance(self.detector, Vote):
            return self.detector.count(lambda member: detect_once(member, values.tobytes()))
        return detect_once(self.detector, values.tobytes())


def seconds_for_1000_points(detector):
    detector.detect(np.arange(40.0))  # loads what it needs
    start, done = time.process_time(), 0
    for values, _ in histories(64, 1000, most_steps=4, seed=3):
        detector.detect(values)
        done += 1
        if time.process_time() - start > 0.5:
            break
    return (time.process_time() - start) / done


def row(name, folders, stepped, unchanged):
    seconds = seconds_for_1000_points(registry.create(name))
    detector, most = Remembering(registry.create(name)), getattr(registry.create(name), "most_points", np.inf)
    cells = [
        f"{evaluate(name, detector, cases, MARGIN).overall.f1:.2f}"
        if all(len(case.series.values) <= most for case in cases)
        else "too long"
        for cases in folders
    ]
    found = [([point.index for point in detector.detect(values)], steps) for values, steps in stepped]
    hits = sum(matched(steps, indexes, MARGIN) for indexes, steps in found)
    steps_f1 = 2 * hits / sum(len(indexes) + len(steps) for indexes, steps in found)
    false_alarms = np.mean([bool(detector.detect(values)) for values in unchanged])
    speed = f"{seconds * 1000:,.{0 if seconds > 0.01 else 1}f}"
    return [f"`{name}`", *cells, f"{steps_f1:.2f}", f"{false_alarms:.1%}", speed]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path, help="labelled series, as `perfsift evaluate` reads them")
    parser.add_argument("--method", action="append", help="only this one")
    options = parser.parse_args()
    folders = [read_labelled(folder) for folder in options.folders]
    stepped = list(histories(80, 300, most_steps=4, least_steps=1, seed=1))
    unchanged = [values for values, _ in histories(160, 300, most_steps=0, seed=2)]
    head = ["Method", *(f"{folder.name} F1" for folder in options.folders), "Steps F1", "False alarms", "ms"]
    print("|", " | ".join(head), "|\n| --- |" + " ---: |" * (len(head) - 1))
    for name in options.method or [name for name in registry.DETECTORS if not registry.is_trained(name)]:
        print("|", " | ".join(row(name, folders, stepped, unchanged)), "|", flush=True)


if __name__ == "__main__":
    main()
