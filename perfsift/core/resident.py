"""Resident sizes as a profile of the type `resident`, so that they are pushed, stored and compacted as samples are.

A process has two stacks: its frame alone sums its readings in bytes, and its frame with `[readings]` counts them.
"""

from collections.abc import Mapping

from perfsift.core.frames import label_frame
from perfsift.core.model import Profile, Stack

READINGS = "[readings]"


def resident_profile(sizes: Mapping[str, int], time: int) -> Profile:
    """Return one reading of each process. A name must not be used again by a later process."""
    counts: dict[tuple[int, Stack], int] = {}
    for name, size in sizes.items():
        process = label_frame("process", name)
        counts[time, (process,)], counts[time, (process, READINGS)] = size, 1
    return Profile.from_counts(counts, type="resident")
