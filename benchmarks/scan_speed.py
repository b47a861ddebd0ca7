"""One scan of 80,000 and of 800,000 series, beside merely reading their files.

The services are made in FOLDER unless they are there already, which takes several minutes and 2 GB.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet as pq
from large_service import END, SERVICE, Service

from perfsift.core.units import format_time


def make_service(size, folder):
    Service(size).write(folder)


def perfsift(folder, *words):
    return [sys.executable, "-m", "perfsift", "--config", str(folder / "pipeline.yaml"), *words]


def scan(folder):
    """The seconds and peak bytes of the whole command, and its report."""
    for state in (folder / "store").glob("state*"):
        state.unlink()
    start = time.perf_counter()
    with subprocess.Popen(perfsift(folder, "scan", "--as-of", format_time(END)), stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit("the scan failed")
    return (
        seconds,
        usage.ru_maxrss * 1024,
        json.loads(subprocess.check_output(perfsift(folder, "report", "--format=json"))),
    )


def reading_seconds(folder):
    """Decodes the counts of every series on all cores, and does nothing with them."""

    def read(path):
        with pq.ParquetFile(path) as file:
            for group in range(file.num_row_groups):
                file.read_row_group(group, ["inclusive", "own"], use_threads=False)

    start = time.perf_counter()
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(read, (folder / "store/services" / SERVICE / "series").glob("*.parquet")))
    return time.perf_counter() - start


def main(top, sizes):
    folders = [top / str(size) for size in sizes]
    for size, folder in zip(sizes, folders, strict=True):
        if not (folder / "planted.json").exists():
            print(f"Making {size:,} series in {folder}", file=sys.stderr)
            with ProcessPoolExecutor(1) as apart:  # or the scans would inherit this process's peak memory
                apart.submit(make_service, size, folder).result()
    print(
        "| Series | Scan | Reading alone | Peak memory | Found | Cause first | False reports |\n" + "| --- " * 7 + "|"
    )
    for folder in folders:
        seconds, peak, report = scan(folder)
        planted, series = json.loads((folder / "planted.json").read_text()), report["scans"][0]["series"]
        found = [regression for regression in report["regressions"] if regression["subroutine"] in planted]
        right = sum(
            [cause["id"] for cause in regression["causes"][:1]] == [planted[regression["subroutine"]]]
            for regression in found
        )
        print(
            f"| {series:,} | {seconds:.1f} s | {reading_seconds(folder):.1f} s | {peak / 1e9:.2f} GB "
            f"| {len(found)} of {len(planted)} | {right} | {len(report['regressions']) - len(found)} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--series", type=int, nargs="+", default=[80_000, 800_000])
    options = parser.parse_args()
    main(options.folder, options.series)
