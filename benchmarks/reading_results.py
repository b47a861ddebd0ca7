"""How long reading 1,000 series of 1,000 points takes, beside Python's `csv` module merely splitting the same files."""

import csv
import tempfile
import time
from pathlib import Path

import numpy as np

from perfsift.bench.formats import read_results

SERIES, POINTS = 1000, 1000


def write_layouts(folder):
    cells = [[f"{value:.4f}" for value in row] for row in np.random.default_rng(0).normal(100, 2, (SERIES, POINTS))]
    times = np.datetime_as_string(np.datetime64("2026-01-01T00") + np.arange(POINTS), "s")
    wide = [["time", *(f"bench{n}" for n in range(SERIES))], *zip(times, *cells, strict=True)]
    long = ((times[at], f"bench{n}", cells[n][at]) for at in range(POINTS) for n in range(SERIES))
    texts = {
        "wide": ["".join(",".join(row) + "\n" for row in wide)],
        "wide, decimal commas": ["".join(";".join(row).replace(".", ",") + "\n" for row in wide)],
        "long": ["time,benchmark,value\n" + "".join(",".join(row) + "\n" for row in long)],
        "a file for each": ["run,value\n" + "".join(f"{at},{cell}\n" for at, cell in enumerate(row)) for row in cells],
    }
    for layout, contents in texts.items():
        paths = [Path(folder, f"{layout} {n}.csv") for n in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content)
        yield layout, paths


def main():
    with tempfile.TemporaryDirectory() as folder:
        for layout, paths in dict(write_layouts(folder)).items():
            start = time.process_time()
            for path in paths:
                list(csv.reader(path.read_text().splitlines(), delimiter=";" if "commas" in layout else ","))
            split = time.process_time() - start
            series = read_results(paths)
            read = time.process_time() - start - split
            assert sum(np.isfinite(measurements.values).sum() for measurements in series) == SERIES * POINTS
            print(f"{layout:22} {read:5.2f} s of CPU, {read / split:4.1f} times splitting alone")
            del series


if __name__ == "__main__":
    main()
