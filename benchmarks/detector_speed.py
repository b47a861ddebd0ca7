"""Times the default detector beside Apache Otava on the same series, by the CPU time of the detection alone.

python benchmarks/detector_speed.py [--series 1000] [--points 1000] [--otava .tools/otava/bin/python]
"""

import argparse
import json
import subprocess
import sys
import time

from benchmark_series import histories

from perfsift.bench.detectors import registry

TARGET = 20
ROUND = 50  # series; the two take turns, so that a machine that changes speed slows both alike
OTAVA = """
import json, sys, time
from otava.analysis import compute_change_points
for line in sys.stdin:
    batch, start = json.loads(line), time.process_time()
    for values in batch:
        compute_change_points(values)
    print(time.process_time() - start, flush=True)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--otava", default=".tools/otava/bin/python", help="a Python that has apache-otava")
    options = parser.parse_args()
    series = [values for values, _ in histories(options.series, options.points, most_steps=4)]
    detector, default_seconds, otava_seconds = registry.create(registry.DEFAULT), 0, 0
    with subprocess.Popen(
        [options.otava, "-c", OTAVA], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as otava:
        for first in range(0, len(series), ROUND):
            batch = series[first : first + ROUND]
            print(json.dumps([values.tolist() for values in batch]), file=otava.stdin, flush=True)
            otava_seconds += float(otava.stdout.readline())
            start = time.process_time()
            for values in batch:
                detector.detect(values)
            default_seconds += time.process_time() - start
    print(f"{len(series):,} series of {options.points:,} points, with 0 to 4 steps each")
    print(
        f"default {default_seconds:.2f} s, Otava {otava_seconds:.2f} s: "
        f"{otava_seconds / default_seconds:.1f} times as fast (target {TARGET})"
    )
    return int(otava_seconds / default_seconds < TARGET)


if __name__ == "__main__":
    sys.exit(main())
