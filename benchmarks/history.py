"""Scores each kernel and choice on fully measured histories, from 5% of their revisions.

python benchmarks/history.py [--defaults] FILE...

With --defaults it scores only those, against even spacing and against a running median that sees every revision.
"""

import sys

import numpy as np
from scipy.ndimage import median_filter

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


def clearest_step(values):
    """The revision that most surely moved the level by 15% or more, for a tenth of the history. There may be none."""
    logs, span = np.log(values), len(values) // 10
    sizes = np.zeros(len(values))
    for at in np.flatnonzero(np.abs(np.diff(logs)) > np.log(1.15)) + 1:
        if span <= at < len(values) - span:
            jumps = np.array(
                [np.median(logs[at : at + runs]) - np.median(logs[at - runs : at]) for runs in (1, 3, span)]
            )
            sizes[at] = max(jumps.min(), (-jumps).min())
    return int(sizes.argmax()) if sizes.max() > np.log(1.15) else None


def score_defaults(histories):
    errors, pinned = [], []
    for values in histories:
        campaign = Campaign([Revision(str(index)) for index in range(len(values))], budget_of(values))
        trials = campaign.trials([], lambda revision, values=values: Trial(revision.name, values[int(revision.name)]))
        history = campaign.history(list(trials))
        curves = [estimate.value for estimate in history.estimates], median_filter(values, 9), evenly_spaced(values)
        errors.append(np.abs(np.array(curves) / values - 1).mean(axis=1))
        if (index := clearest_step(values)) is not None:
            pinned.append(any(abs(step.index - index) <= 1 for step in history.steps))
    ours, floor, even = np.mean(errors, axis=0)
    print(
        f"{len(histories)} histories: {ours / even:.2f} of the error of even spacing, where a running median has "
        f"{floor / even:.2f}; {sum(pinned)} of {len(pinned)} clear steps found to within a revision"
    )


def main(words):
    files = [word for word in words if word != "--defaults"]
    histories = [series.values[series.values > 0] for series in read_results(files)]
    if "--defaults" in words:
        return score_defaults(histories)

    def error(method, *settings):
        return np.mean([np.mean(np.abs(method(values, *settings) / values - 1)) for values in histories])

    print(f"{len(histories)} histories; evenly spaced runs, joined by lines: {error(evenly_spaced):.1%}")
    print("| Kernel | steps | uncertainty | random |")
    for kernel in KERNELS:
        errors = (f"{error(estimate, kernel, strategy):.1%}" for strategy in ("steps", "uncertainty", "random"))
        print(f"| {kernel} | {' | '.join(errors)} |", flush=True)
    return None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) if sys.argv[1:] else __doc__)
