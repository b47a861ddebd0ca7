"""The labelled streams from which `perfsift train` learns."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.detect.online.episodes import Examples, Labelled
from perfsift.sim.streams import labelled_streams

LEAST_CHANGES, MOST_SIMULATED = 10, 100_000
_TUNING_SHARE = 0.04


def training_streams(folder: Path | None, simulated: int, seed: int) -> tuple[list[Labelled], list[Labelled]]:
    """Return the streams to fit weights on, and those to tune thresholds on.

    The user's series are too few to hold some out. Mixed with simulated ones they did best in the thesis (§6.3.1).
    """
    if not (least := 0 if folder else 5 * LEAST_CHANGES) <= simulated <= MOST_SIMULATED:
        raise InputError("it is out of range", f"Give a number from {least} to {MOST_SIMULATED:,}.", "--simulated")
    if folder is None:
        held_back = max(int(_TUNING_SHARE * simulated), 5 * LEAST_CHANGES)
        return labelled_streams(simulated, 2 * seed), labelled_streams(held_back, 2 * seed + 1)
    from perfsift.bench.analysis.evaluation import read_labelled

    real = [(case.series.values, np.array(_middle(case.labels), int)) for case in read_labelled(folder)]
    if (usable := int((Examples.of(real, np.random.default_rng(seed)).ages == 5).sum()) if real else 0) < LEAST_CHANGES:
        cause = f"only {usable} labelled changes have enough points on both sides, and it takes {LEAST_CHANGES}"
        raise TooLittleDataError(cause, "Label more series.", str(folder))
    return [*real, *labelled_streams(simulated, 2 * seed)], real


def _middle(labels: Sequence[Sequence[int]]) -> Sequence[int]:
    """Return the labels of the annotator with the median number of them."""
    return sorted(labels, key=len)[len(labels) // 2] if labels else []
