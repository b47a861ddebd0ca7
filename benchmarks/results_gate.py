"""How often `perfsift results` is wrong about one benchmark: at the gate, and on a branch that grows run by run."""

import numpy as np

from perfsift.bench.analysis.changes import analyze
from perfsift.bench.detectors.registry import DEFAULT, create
from perfsift.bench.measurements import KEY, Measurements, Run, Track
from perfsift.bench.results.baseline import baseline_of
from perfsift.bench.results.regressions import changed_regressions

GATES, BRANCHES, RUNS, STEP = 300, 10, 100, 6
NOISES = {  # each with a spread near 1, on a level of 100
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_t(3, n),
    "3% stalls": lambda rng, n: rng.normal(size=n) + (rng.random(n) < 0.03) * rng.exponential(10, n),
    "two modes": lambda rng, n: 0.5 * rng.normal(size=n) + 2 * (rng.random(n) < 0.3),
}
DETECTOR = create(DEFAULT, {})
ALL_RUNS = [Run(time=n, attributes={KEY: str(n)}) for n in range(RUNS)]


def series(values):
    return Measurements("", "a", values, ALL_RUNS[: len(values)])


def gate(values):
    """Whether the last value is flagged as it is, and when it is slower."""
    high = baseline_of(series(values[:-1]), DETECTOR, values[-1:] + STEP, 0, 0.01).high
    return values[-1] > baseline_of(series(values[:-1]), DETECTOR, values[-1:], 0, 0.01).high, values[-1] + STEP > high


def watch(values):
    known = {}
    for length in range(1, len(values) + 1):
        analysis = analyze(series(values[:length]), DETECTOR)
        known |= {
            regression.id: regression
            for regression in changed_regressions(Track("", "", ""), analysis, list(known.values()), 0.01, length)
        }
    return list(known.values())


def main():
    rng = np.random.default_rng(0)
    for name, noise in NOISES.items():
        false, caught = np.mean([gate(100 + noise(rng, 51)) for _ in range(GATES)], axis=0)
        slower = STEP * (np.arange(RUNS) >= RUNS // 2)
        reports = [watch(100 + noise(rng, RUNS) + slower) for _ in range(BRANCHES)]
        right = [
            [
                regression
                for regression in own
                if abs(regression.started - RUNS // 2) <= 5 and regression.status == "open"
            ][:1]
            for own in reports
        ]
        delays = [own[0].life.reported - RUNS // 2 for own in right if own]
        print(
            f"{name:12} gate: {false:.1%} false, {caught:.0%} caught. Branch: {len(delays)} of {BRANCHES} found "
            f"after {np.median(delays):.0f} runs, and {sum(map(len, reports)) - len(delays)} other reports"
        )


if __name__ == "__main__":
    main()
