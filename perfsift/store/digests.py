"""Finds out which seconds of samples a service already has."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow.compute as pc

from perfsift.model import Hashes, Ints
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles
from perfsift.store.parts import group_times, read_group


def known_digests(
    files: ServiceFiles, parts: Iterable[Part], digests: Hashes, times: Ints, any_assumed: bool
) -> set[int]:
    """Those of `digests` that are in `parts`. Only the rows near `times` are read, and those whose time was assumed."""
    times = np.unique(times)
    stored = (some for part in parts for some in _digests(files, part, times, any_assumed and part.time_assumed))
    return {digest for some in stored for digest in np.intersect1d(some, digests).tolist()}


def _digests(files: ServiceFiles, part: Part, times: Ints, everything: bool) -> Iterator[Hashes]:
    slack = part.bin_seconds if part.thinned else 1  # a thinned row stands for the rest of its bin too

    def is_near(first: int, last: int) -> bool:
        return everything or bool(np.searchsorted(times, first) < np.searchsorted(times, last + slack))

    if is_near(part.first, part.last):
        for number, (first, last) in enumerate(group_times(files, part.name).tolist()):
            if is_near(first, last):
                yield pc.list_flatten(read_group(files, part.name, number, ["digests"])["digests"]).to_numpy()
