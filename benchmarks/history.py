"""Scores each kernel and choice on fully measured histories, from 5% of their revisions.

python benchmarks/history.py FILE...
"""

import sys

import numpy as np

from perfsift.bench.formats import read_results
from perfsift.bench.history.kernels import KERNELS
from perfsift.bench.history.posterior import Posterior
from perfsift.bench.history.records import Revision, Trial
from perfsift.bench.history.search import Campaign


def budget_of(values):
    return max(20, len(values) // 20)


def evenly_spaced(values):
    chosen = np.linspace(0, len(values) - 1, budget_of(values)).astype(int)
    return np.interp(np.arange(len(values)), chosen, values[chosen])


def estimate(values, kernel, strategy):
    """The paper's choices get the paper's process, which has no steps."""
    campaign = Campaign([Revision(str(index)) for index in range(len(values))], budget_of(values), kernel, strategy)
    trials = list(campaign.trials([], lambda revision: Trial(revision.name, values[int(revision.name)])))
    if strategy == "steps":
        return np.array([estimate.value for estimate in campaign.history(trials).estimates])
    measured = {int(trial.revision): [trial.value] for trial in trials}
    belief = Posterior(len(values), measured, KERNELS[kernel], with_steps=False)
    return belief.in_units(belief.likeliest(np.arange(len(values)))[0])


def main(files):
    histories = [series.values[series.values > 0] for series in read_results(files)]

    def error(method, *settings):
        return np.mean([np.mean(np.abs(method(values, *settings) / values - 1)) for values in histories])

    print(f"{len(histories)} histories; evenly spaced runs, joined by lines: {error(evenly_spaced):.1%}")
    print("| Kernel | steps | uncertainty | random |")
    for kernel in KERNELS:
        errors = (f"{error(estimate, kernel, strategy):.1%}" for strategy in ("steps", "uncertainty", "random"))
        print(f"| {kernel} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) if sys.argv[1:] else __doc__)
