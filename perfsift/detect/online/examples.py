"""Turns labelled streams into what the fusions learn from and are tuned on.

Windows begin at the true change before, as after a timely alarm. So one pass over the detectors serves any number of
settings, where a real run would have to be repeated for each.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.online.detectors import LEAST_POINTS
from perfsift.detect.online.fusion import MEMORY
from perfsift.detect.online.scoring import LENIENCY, Tally
from perfsift.detect.online.windows import Windows

Labelled = tuple[Floats, Ints]  # a stream, and the first index of each new level

_BLOCK = 96
_LATE = 45  # up to this many points after a change, an alarm is still tried for
_QUIET = -1  # in place of the points since a change


@dataclass(frozen=True, eq=False)
class Moments:
    """Points of all streams, laid end to end. An episode is one level and the first points of the next."""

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

    def only(self, rows: Mask | Ints) -> "Moments":
        return Moments(self.series, self.starts[rows], self.ends[rows], self.ages[rows])

    def measure(self, function: Callable[[Windows], Floats]) -> Floats:
        blocks = (slice(row, row + _BLOCK) for row in range(0, len(self.ends), _BLOCK))
        return np.vstack([function(Windows.of(self.series, self.starts[rows], self.ends[rows])) for rows in blocks])


def _episodes(edges: list[int], rng: np.random.Generator) -> Iterator[Ints]:
    for (start, change), following in zip(pairwise(edges), [*edges[2:], edges[-1]], strict=False):
        if rng.random() < 0.3:  # a real reset misses the start by a little
            start = max(edges[0], start + int(rng.integers(-4, 5)))
        ends = np.arange(start + LEAST_POINTS - 1, min(change + _LATE, following))
        yield np.array([np.full_like(ends, start), ends, np.maximum(ends - change, _QUIET)])


class Rehearsal:
    """Scores a rule for alarms on whole episodes. It has blank rows between them, so that none remembers another."""

    def __init__(self, moments: Moments) -> None:
        is_first = np.diff(moments.ends, prepend=-2) != 1
        self._rows = np.arange(len(is_first)) + MEMORY * np.cumsum(is_first)
        self._episode = np.cumsum(is_first) - 1
        self._ages = moments.ages
        self._changes = int((moments.ages == 0).sum())

    def spaced(self, opinions: Floats) -> Floats:
        spaced = np.zeros((self._rows[-1] + 1, opinions.shape[1]), opinions.dtype)
        spaced[self._rows] = opinions
        return spaced

    def score(self, spaced_alarms: Mask) -> Tally:
        raised = np.flatnonzero(spaced_alarms[self._rows])
        ages, episodes = self._ages[raised], self._episode[raised]
        # Alarms close together are one, since a real run would have been reset by the first.
        false_alarms = int((np.diff(self._rows[raised[ages == _QUIET]], prepend=-LENIENCY) >= LENIENCY).sum())
        delays = ages[ages != _QUIET][np.diff(episodes[ages != _QUIET], prepend=-1) > 0]
        timely = delays[delays <= LENIENCY]
        false_alarms += len(delays) - len(timely)
        return Tally(len(timely), self._changes - len(timely), false_alarms, int(timely.sum()), len(self._rows))
