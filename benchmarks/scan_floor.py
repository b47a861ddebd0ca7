"""What more series cost a scan, against the least that any scan must do: read them, and run a CUSUM over each.

It makes two services of flat series in FOLDER, unless they are there. The times are CPU times, and the larger
service's less the smaller's, which takes out the start of the program.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.units import format_time
from perfsift.store import Store

START, WIDTH, BINS, BINS_AT_ONCE, MEAN = 1_772_409_600, 600, 1500, 144, 20
END = START + BINS * WIDTH
SETTINGS = "services: {flat: {scans: [{name: steps, threshold: 0.001%, history: 10d, analysis: 4h, extended: 6h}]}}\n"


def make(folder, size):
    folder.mkdir(parents=True)
    (folder / "pipeline.yaml").write_text(SETTINGS)
    store, random = Store.of(load_config(folder / "pipeline.yaml")), np.random.default_rng(size)
    stacks = [("main (app.py)", f"work_{number} (app.py)") for number in range(size)]
    for first in range(0, BINS, BINS_AT_ONCE):
        times = (START + WIDTH * np.arange(first, min(first + BINS_AT_ONCE, BINS))).repeat(size)
        profile = Profile(stacks, np.arange(len(times)) % size, times, random.poisson(MEAN, len(times)))
        store.write("flat", [profile], WIDTH)


def scan(folder, as_of):
    command = [sys.executable, "-m", "perfsift", "scan", "--as-of", format_time(as_of)]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit("the scan failed")
    return used.ru_utime + used.ru_stime


def floor(folder):
    """One thread reads each series' counts once, and finds the peak of their cumulative deviation from the mean."""
    start, parts = time.process_time(), []
    for path in sorted((folder / "store/services/flat/series").glob("*.parquet")):
        groups = (batch["own"] for batch in pq.ParquetFile(path).iter_batches(1024, columns=["own"], use_threads=False))
        parts.append(np.vstack([own.flatten().to_numpy().astype(np.uint16).reshape(len(own), -1) for own in groups]))
    for first in range(0, len(parts[0]), 256):
        block = np.hstack([part[first : first + 256] for part in parts], dtype=np.float32)
        np.abs(np.cumsum(block - block.mean(axis=1, keepdims=True), axis=1)).argmax(axis=1)
    return time.process_time() - start


def measure(folder):
    shutil.rmtree(folder / "store/cache", ignore_errors=True)
    for state in (folder / "store").glob("state*"):
        state.unlink()
    return np.array([min(floor(folder) for _ in range(3)), scan(folder, END - 12 * WIDTH), scan(folder, END)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--series", type=int, nargs=2, default=[4000, 40_000])
    options = parser.parse_args()
    print("| Series | Reading and a CUSUM | A first scan | The next |\n" + "| --- " * 4 + "|")
    times = []
    for size in options.series:
        if not (folder := options.folder / str(size)).exists():
            make(folder, size)
        times.append(measure(folder))
        print(f"| {size:,} | {' | '.join(f'{seconds:.2f} s' for seconds in times[-1])} |")
    added = times[1] - times[0]
    print(f"| The difference, as a ratio | {' | '.join(f'{ratio:.1f}' for ratio in added / added[0])} |")
