"""How the CPU time of `perfsift analyze` and `perfsift otava` grows with ten times the input, in each direction."""

import json
import sys
import tempfile
import time
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np

from perfsift.cli import main as perfsift

MOST = 15
OTAVA = "tests: {all: {type: csv, file: results, metrics: [value]}}"


def values(count, every=None):
    """With a step up or down after `every` runs, or else one in the middle."""
    levels = np.arange(count) // (every or count // 2) % 2
    return (100 + 8 * levels + np.random.default_rng(count).normal(size=count)).round(3).tolist()


def table(header, rows):
    return "\n".join(",".join(map(str, row)) for row in [header, *rows])


def hyperfine(names, value):
    return json.dumps({"results": [{"command": name, "median": value, "user": 0, "system": 0} for name in names]})


SHAPES = {  # each gives the files for a size
    "runs": lambda n: [table(["run", "value"], enumerate(values(50 * n)))],
    "changes": lambda n: [table(["run", "value"], enumerate(values(50 * n, every=50)))],
    "columns": lambda n: [table([f"m{at}" for at in range(n)], ([value] * n for value in values(30)))],
    "names": lambda n: [table(["name", "value"], ((f"m{at}", value) for value in values(30) for at in range(n)))],
    "records": lambda n: [json.dumps([{"run": at, "value": value} for at, value in enumerate(values(20 * n))])],
    "files": lambda n: [hyperfine(["build"], value) for value in values(n)],
    "benchmarks": lambda n: [hyperfine(map(str, range(n)), value) for value in values(12)],
    "commits": lambda n: [
        "".join(f"commit: c{at}\nBenchmarkA 1 {value} ns/op\n" for at, value in enumerate(values(5 * n)))
    ],
    "otava": lambda n: [table(["time", "value"], enumerate(values(10 * n), int(time.time()) - 10 * n))],
}


def seconds(shape, size):
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(StringIO()):
        contents = SHAPES[shape](size)
        names = [f"results{at or ''}" for at in range(len(contents))]
        for name, content in zip(["otava.yaml", *names], [OTAVA, *contents], strict=True):
            Path(name).write_text(content)
        words = ["otava", "analyze", "all", "--config-file", "otava.yaml"] if shape == "otava" else ["analyze", *names]
        start = time.process_time()
        if perfsift(words):
            sys.exit(f"{shape} failed")
        return time.process_time() - start


def main():
    ratios = []
    for shape in SHAPES:
        _, small, large = (seconds(shape, size) for size in (20, 200, 2000))  # the first loads the modules
        ratios.append(large / small)
        print(f"{shape:11} {small:5.2f} s, then {large:5.2f} s: {large / small:4.1f} times", flush=True)
    return int(max(ratios) > MOST)


if __name__ == "__main__":
    sys.exit(main())
