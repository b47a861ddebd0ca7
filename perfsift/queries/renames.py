"""Finds the name that a subroutine had before, or has now."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from perfsift.core.model import Ints, Stack
from perfsift.core.units import END_OF_TIME
from perfsift.queries.charting import ChartSource
from perfsift.report.explanation import Rename
from perfsift.store.reading import Span

_REACH_BINS = 4032  # four weeks, at ten minutes
_SIDE_BINS = 12  # compared on each side, and as many are allowed for the roll-out
_LEAST_SAMPLES = 30
_GONE = 0.05  # of its samples on the other side
_LEAST_LIKENESS = 0.4


def find_rename(source: ChartSource, frame: str, until: int = END_OF_TIME) -> Rename | None:
    """Return the rename, if one name stops as another starts under the same callers and at much the same cost."""
    if not source.extent:
        return None
    width, end = source.service.bin, min(source.extent[1], until)
    span = Span.of(source.store.files(source.name), max(end - _REACH_BINS * width, 0), end, width)
    times = span.bins.times

    def sampled(name: str) -> Ints:
        return np.flatnonzero(span.series_of(name).inclusive.sum(axis=0))

    def counterpart(here: int, there: int) -> str | None:
        """Each side begins in the bin of this index."""
        sides = (times[max(first, 0) : first + _SIDE_BINS] for first in (here, there))
        return _counterpart(frame, *source.outlined([(int(side[0]), int(side[-1]) + width) for side in sides]))

    if not len(times) or not len(bins := sampled(frame)):
        return None
    pairs: list[tuple[str | None, str | None]] = []
    if first := int(bins[0]):
        late = max(first, min(first + _SIDE_BINS, len(times) - _SIDE_BINS))
        pairs.append((counterpart(late, first - _SIDE_BINS), frame))
    if (stop := int(bins[-1]) + 1) < len(times):
        early = min(stop, max(stop - _SIDE_BINS, _SIDE_BINS))
        pairs.append((frame, counterpart(early - _SIDE_BINS, stop)))
    for old, new in ((old, new) for old, new in pairs if old and new):
        olds, news = sampled(old), sampled(new)
        if len(olds) and len(news) and olds[-1] < news[0] + 2 * _SIDE_BINS:  # jobs that take turns come back
            return Rename(old, new, int(times[news[0]]))
    return None


def _counterpart(frame: str, here: Mapping[Stack, int], there: Mapping[Stack, int]) -> str | None:
    """Return the frame, found only `there`, whose stacks are most like those of `frame` by weighted Jaccard index."""
    samples_here, samples_there = _samples_by_frame(here), _samples_by_frame(there)
    if samples_here[frame] < _LEAST_SAMPLES:
        return None
    vacant = {name for name, count in samples_there.items() if samples_here[name] <= _GONE * count}
    changed = vacant | {name for name, count in samples_here.items() if samples_there[name] <= _GONE * count}

    def places(name: str, counts: Mapping[Stack, int]) -> Counter[Stack]:
        """Return its shares in millionths, by the path from the nearest unchanged caller to the nearest such callee.

        Whole stacks are mostly seen once. Changed frames are blanked, as a file is renamed as a whole.
        """
        found, total = Counter[Stack](), sum(counts.values())
        for stack in (stack for stack in counts if name in stack):
            at, unchanged = stack.index(name), [at for at, other in enumerate(stack) if other not in changed]
            start = max((other for other in unchanged if other < at), default=0)
            end = min((other for other in unchanged if other > at), default=len(stack))
            place = tuple(
                "*" if other == name else "" if other in changed else other for other in stack[start : end + 1]
            )
            found[place] += 10**6 * counts[stack] // total
        return found

    own, likeness = places(frame, here), {}
    expected = samples_here[frame] * sum(there.values()) / sum(here.values())
    least, most = max(_LEAST_SAMPLES, _LEAST_LIKENESS * expected), expected / _LEAST_LIKENESS  # no other can be alike
    for name in sorted(name for name in vacant if least <= samples_there[name] <= most):
        other = places(name, there)
        likeness[name] = (own & other).total() / max((own | other).total(), 1)
    best = max(likeness, key=lambda name: likeness[name], default=None)
    return best if best and likeness[best] >= _LEAST_LIKENESS else None


def _samples_by_frame(counts: Mapping[Stack, int]) -> Counter[str]:
    samples = Counter[str]()
    for stack, count in counts.items():
        for frame in set(stack):
            samples[frame] += count
    return samples
