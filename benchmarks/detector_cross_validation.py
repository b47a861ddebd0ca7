"""The default detector's F1 on series that had no say in its settings.

python benchmarks/detector_cross_validation.py LABELLED_FOLDER...

Each series in turn is left out, and scored with the settings of the grid that do best on all the others. All folders
share one choice, in which each has the same weight.
"""

import sys
from pathlib import Path

import numpy as np

from perfsift.bench.analysis.evaluation import MARGIN, read_labelled, score, trials
from perfsift.bench.detectors.registry import DEFAULT, create


def f1(detector, case):
    rows = np.flatnonzero(np.isfinite(case.series.values))
    return score(case.labels, [rows[point.index] for point in detector.detect(case.series.values[rows])], MARGIN).f1


def main(names):
    detectors, folders = trials(DEFAULT, {}, {}), [read_labelled(Path(name)) for name in names]
    tables = [np.array([[f1(detector, case) for case in cases] for detector in detectors]) for cases in folders]
    overall = sum(table.mean(axis=1) for table in tables)
    print(f"The best of {len(detectors)} settings: {detectors[overall.argmax()]}")
    for name, table in zip(names, tables, strict=True):
        count, means = table.shape[1], table.mean(axis=1)
        without = (overall - means)[:, None] + (table.sum(axis=1, keepdims=True) - table) / (count - 1)
        held_out = table[without.argmax(axis=0), np.arange(count)]
        print(
            f"{Path(name).name}: {held_out.mean():.3f} ± {held_out.std(ddof=1) / count**0.5:.3f} left out, "
            f"{means[detectors.index(create(DEFAULT))]:.3f} with the defaults, "
            f"{means.min():.3f} to {means.max():.3f} over the grid"
        )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) if sys.argv[1:] else __doc__)
