"""What the store remembers of each second that it took: a digest of the samples, and who sent them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np
import pyarrow.compute as pc

from perfsift.core.model import Hashes, Ints
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles, seconds
from perfsift.store.parts import group_times, read_group


class Seconds(NamedTuple):
    digests: Hashes
    senders: Hashes
    times: Ints  # once thinned, the first of the bin's

    @classmethod
    def joined(cls, pieces: Iterable[Self]) -> Self:
        nothing = np.empty(0, np.uint64), np.empty(0, np.uint64), np.empty(0, np.int64)
        return cls(*map(np.concatenate, zip(nothing, *pieces, strict=True)))


def stored_seconds(files: ServiceFiles, parts: Iterable[Part], spans: Ints, any_assumed: bool) -> Seconds:
    """The seconds of `parts` in or near `spans`, rows of a first and a last time, and those whose time was assumed."""
    return Seconds.joined(
        piece for part in parts for piece in _read(files, part, spans, any_assumed and part.time_assumed)
    )


def _read(files: ServiceFiles, part: Part, spans: Ints, everything: bool) -> Iterator[Seconds]:
    slack = part.bin_seconds if part.thinned else 1  # a thinned row stands for the rest of its bin too

    def is_near(first: int, last: int) -> bool:
        return everything or bool(((spans[:, 0] < last + slack) & (spans[:, 1] >= first)).any())

    if is_near(part.first, part.last):
        for number, (first, last) in enumerate(group_times(files, part.name).tolist()):
            if is_near(first, last):
                rows = read_group(files, part.name, number, ["time", "digests", "senders"])
                digests, senders = (pc.list_flatten(rows[name]).to_numpy() for name in ("digests", "senders"))
                sizes = pc.list_value_length(rows["digests"]).to_numpy()
                yield Seconds(digests, senders, np.repeat(seconds(rows["time"]), sizes))
