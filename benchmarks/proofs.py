"""Whether `prove` names the guilty commit of real releases.

Usage: proofs.py [--bisect] CLONES CASE...

Each case is replayed through the default scans, as by `real_accuracy.py`, and its largest regression is proven. The
command is the case's workload, for about half a second. With --bisect the regression is stripped of its suspects.
"""

import argparse
import gzip
import logging
import shlex
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from real_accuracy import replay

from perfsift.cli import main
from perfsift.state import State

SECONDS = 0.5
LOOP = "import workload\nfor _ in range({}): workload.step()"


def command(folder, case):
    header = gzip.decompress((folder / "before.folded.gz").read_bytes()).decode().partition("\n")[0].split()
    steps = round(SECONDS * int(header[4]) / float(header[6]))
    libraries = [path for path in sys.path if path.endswith("site-packages")]
    paths = "PYTHONPATH=" + ":".join([case["pythonpath"], *libraries])
    return shlex.join(["env", paths, sys.executable, "-SWignore", "-c", LOOP.format(steps)])


def prove(folder, clones, scratch, must_bisect):
    case, config, reports = replay(folder, clones, scratch)
    if not reports:
        print(f"{folder.name}: the scans found nothing")
        return
    if must_bisect:
        State.of(config).regressions.save([replace(reports[0], causes=())])
    size = case["measured"]["guilty_percent"][0]
    print(f"{folder.name}: {reports[0].subroutine}; {case['guilty'][:10]} is guilty, {size:+}%", flush=True)
    workload = "--setup", shlex.join(["cp", str(folder / "workload.py"), "."]), "--run", command(folder, case)
    main(["prove", reports[0].id, "--config", str(scratch / "pipeline.yaml"), "--together", *workload])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bisect", action="store_true")
    parser.add_argument("clones", type=Path)
    parser.add_argument("cases", type=Path, nargs="+")
    options = parser.parse_args()
    for folder in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            prove(folder.resolve(), options.clones.resolve(), Path(scratch), options.bisect)
