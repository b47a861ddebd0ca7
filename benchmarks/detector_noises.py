"""Scores the default detector in kinds of noise that public histories show, and that it was not tuned on.

python benchmarks/detector_noises.py
"""

import numpy as np
from benchmark_series import PUBLIC_NOISES, histories

from perfsift.bench.detectors import registry

SERIES, RUNS, MARGIN = 200, 300, 5


def main():
    detector = registry.create(registry.DEFAULT)
    print("| Noise | Steps F1 | False alarms |")
    for name, noise in PUBLIC_NOISES.items():
        hits = total = 0
        for values, steps in histories(SERIES, RUNS, most_steps=4, least_steps=1, noises=[noise]):
            found = [point.index for point in detector.detect(values)]
            hits += sum(any(abs(index - step) <= MARGIN for index in found) for step in steps)
            total += len(found) + len(steps)
        unchanged = histories(SERIES, RUNS, most_steps=0, seed=1, noises=[noise])
        alarms = np.mean([bool(detector.detect(values)) for values, _ in unchanged])
        print(f"| {name} | {2 * hits / total:.2f} | {alarms:.1%} |")


if __name__ == "__main__":
    main()
