"""Cuts labelled streams into the examples that the fusions are trained and tuned on.

Windows begin at the previous true change, as after a timely alarm. So one pass over the statistics serves any number of
thresholds, where a real run would have to be repeated for each.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.online.features import MIN_POINTS
from perfsift.detect.online.fusion import MEMORY
from perfsift.detect.online.scoring import LENIENCY, AlarmCounts
from perfsift.detect.online.windows import Windows

Labelled = tuple[Floats, Ints]  # a stream, and the first index of each new level

_BLOCK = 96
_LATE = 45  # up to this many points after a change, an alarm is still tried for
_QUIET = -1  # in place of the points since a change


@dataclass(frozen=True, eq=False)
class Examples:
    """Windows over all streams, laid end to end. An episode is one level and the first points of the next.

    `ages` has the points since the change at each window's end, or -1 before it.
    """

    series: Floats
    starts: Ints
    ends: Ints
    ages: Ints

    @classmethod
    def of(cls, streams: Sequence[Labelled], rng: np.random.Generator) -> Self:
        pieces, episodes, offset = [], list[Ints](), 0
        for values, changes in streams:
            kept = np.flatnonzero(np.isfinite(values))
            edges = offset + np.unique([0, *np.searchsorted(kept, changes), len(kept)])
            episodes += _episodes(edges.tolist(), rng)
            pieces.append(values[kept])
            offset += len(kept)
        return cls(np.concatenate(pieces), *np.hstack([np.zeros((3, 0), int), *episodes]))

    @property
    def changed(self) -> Mask:
        return np.asarray(self.ages != _QUIET)

    def only(self, rows: Mask | Ints) -> "Examples":
        return Examples(self.series, self.starts[rows], self.ends[rows], self.ages[rows])

    def measure(self, function: Callable[[Windows], Floats]) -> Floats:
        """Return `function` of every window, computed in blocks."""
        blocks = (slice(row, row + _BLOCK) for row in range(0, len(self.ends), _BLOCK))
        return np.vstack([function(Windows.of(self.series, self.starts[rows], self.ends[rows])) for rows in blocks])


def _episodes(edges: list[int], rng: np.random.Generator) -> Iterator[Ints]:
    for (start, change), following in zip(pairwise(edges), [*edges[2:], edges[-1]], strict=False):
        if rng.random() < 0.3:  # a real reset misses the start by a little
            start = max(edges[0], start + int(rng.integers(-4, 5)))
        ends = np.arange(start + MIN_POINTS - 1, min(change + _LATE, following))
        yield np.array([np.full_like(ends, start), ends, np.maximum(ends - change, _QUIET)])


class Backtest:
    """Scores a rule for alarms on whole episodes. Blank rows between them keep one from affecting the next."""

    def __init__(self, examples: Examples) -> None:
        is_first = np.diff(examples.ends, prepend=-2) != 1
        self._rows = np.arange(len(is_first)) + MEMORY * np.cumsum(is_first)
        self._episode = np.cumsum(is_first) - 1
        self._ages = examples.ages
        self._changes = int((examples.ages == 0).sum())

    def spaced(self, outputs: Floats) -> Floats:
        """Return the outputs with those blank rows put in."""
        spaced = np.zeros((self._rows[-1] + 1, outputs.shape[1]), outputs.dtype)
        spaced[self._rows] = outputs
        return spaced

    def score(self, spaced_alarms: Mask) -> AlarmCounts:
        raised = np.flatnonzero(spaced_alarms[self._rows])
        ages, episodes = self._ages[raised], self._episode[raised]
        # Alarms close together are one, since a real run would have been reset by the first.
        false_alarms = int((np.diff(self._rows[raised[ages == _QUIET]], prepend=-LENIENCY) >= LENIENCY).sum())
        delays = ages[ages != _QUIET][np.diff(episodes[ages != _QUIET], prepend=-1) > 0]
        timely = delays[delays <= LENIENCY]
        false_alarms += len(delays) - len(timely)
        return AlarmCounts(len(timely), self._changes - len(timely), false_alarms, int(timely.sum()), len(self._rows))
