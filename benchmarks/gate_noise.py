"""How often the gate is wrong about a whole suite, with and without reruns, on real or simulated noise.

python benchmarks/gate_noise.py [FORKS.csv [--quick]]

The file has the columns project and benchmark, and then one for each of ten runs of the same code.
--quick takes only three of them as the new run, and leaves out the slower comparisons.
"""

import csv
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from perfsift.bench.detectors.registry import DEFAULT, create
from perfsift.bench.measurements import KEY, Measurements, Run
from perfsift.bench.results import tails
from perfsift.bench.results.comparison import Judge
from perfsift.bench.results.confirming import Confirmation, RerunError

JUDGE = Judge(create(DEFAULT, {}), 0.01, 0.1)
RUNS = [Run(attributes={KEY: str(number)}) for number in range(30)]
SURPRISES = (0.001, 0.005, 0.025)


@dataclass
class Replay:
    """Stands in for the command: each call gives the next of these runs."""

    runs: list
    base_runs: list

    @property
    def base_revision(self):
        return "base" if self.base_runs is not None else None

    def measure(self, names, runs=None):
        if not (runs := self.runs if runs is None else runs):
            raise RerunError("no run is left")
        return {str(number): (value, "s") for number, value in enumerate(runs.pop())}

    def measure_base(self, names):
        return self.measure(names, self.base_runs)

    def ignores_checkout(self, names):
        return False


def gate(history, new, replay=None):
    """Return whether each benchmark, and last the suite as a whole, is called worse. Rows are runs."""

    def series(runs):
        return [Measurements("", str(at), values, RUNS[: len(values)], "s") for at, values in enumerate(runs.T)]

    latest, histories = series(new[None]), {benchmark.metric: benchmark for benchmark in series(history)}
    judgements, overall = JUDGE.run(latest, histories)
    if replay:
        judgements, overall, _ = Confirmation(JUDGE, replay, latest, histories).settle(judgements, overall)
    return np.array([*(judgement.status == "regression" for judgement in judgements), overall.is_worse])


def score(runs, stored, reruns=0, by_turns=False, new_runs=range(10)):
    """Return false alarms, and rises of 10% found in steady benchmarks, with each run in turn as the new one.

    Runs that a rerun needs beyond those left over are drawn from the history.
    """
    alarms, found = [], []
    for held in new_runs:
        new, *others = np.roll(runs, -held, axis=0)
        history, spare = np.array(others[:stored]), others[::-1]
        steady = np.flatnonzero(history.std(axis=0, ddof=1) < 0.02 * np.median(history, axis=0))[held % 3 :: 3]
        factors = np.ones(len(new))
        for factor in (1, 1.1):
            factors[steady] = factor
            again = [run * factors for run in spare[:reruns]][::-1]
            replay = Replay(again, others[:reruns] if by_turns else None) if reruns else None
            worse = gate(history, new * factors, replay)
            alarms += [worse.any()] * (factor == 1)
            found += list(worse[steady]) * (factor > 1)
    return np.array([sum(alarms), len(alarms), sum(found), len(found)])


def show(name, scores):
    alarms, trials, found, rises = np.sum(scores, axis=0)
    print(f"{name}: {alarms / trials:.1%} of {trials} unchanged runs fail; {found / rises:.0%} of {rises} rises found")


def real(path, *flags):
    suites = defaultdict(list)
    for project, _, *values in list(csv.reader(Path(path).read_text().splitlines()))[1:]:
        suites[project].append(list(map(float, values)))
    suites = [np.array(benchmarks).T for benchmarks in suites.values()]
    if "--quick" in flags:
        show("Nine runs stored", [score(runs, 9, new_runs=(1, 5, 9)) for runs in suites])
        show("Six, and reruns by turns", [score(runs, 6, 6, True, (1, 5, 9)) for runs in suites])
        return
    show("Six runs stored, and reruns", [score(runs, 6, 6) for runs in suites])
    show("The same by turns", [score(runs, 6, 6, by_turns=True) for runs in suites])
    table, usual = [], tails._SURPRISE
    for tails._SURPRISE in SURPRISES:
        table.append([score(runs, 9) for runs in suites])
    table = np.array(table)
    show("Nine runs stored", table[SURPRISES.index(usual)])
    rest = table.sum(axis=1, keepdims=True) - table  # for each project, the choice that the others would make
    chosen = (rest[..., 0] / rest[..., 1] - rest[..., 2] / rest[..., 3]).argmin(axis=0)
    show("The same, leaving each project out of the choice of what a jump is", table[chosen, np.arange(len(suites))])


def simulated():
    rng = np.random.default_rng(0)
    suites = [np.exp(rng.normal(size=(10, 20)) * rng.uniform(0.003, 0.03, 20)) for _ in range(20)]
    show("Normal noise, nine runs stored", [score(runs, 9) for runs in suites])
    rises = np.linspace(1.12, 1.38, 5)
    for stored in (3, 5, 10):
        for shared in (0, 0.05):
            trials = np.exp(rng.normal(0, 0.1, (150, stored + 1, 5)) + rng.normal(0, shared, (150, stored + 1, 1)))
            false, found = (np.mean([gate(runs[1:], runs[0] * by).any() for runs in trials]) for by in (1, rises))
            print(
                f"Five benchmarks with 10% of noise and {shared:.0%} in common, {stored} runs stored: "
                f"{false:.1%} of unchanged runs fail; {found:.0%} of those that are 12% to 38% slower"
            )


if __name__ == "__main__":
    real(*sys.argv[1:]) if sys.argv[1:] else simulated()
