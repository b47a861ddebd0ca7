"""A table that is sent while it is written ends in the middle of a second, whose rest comes with the next."""

from dataclasses import replace

import numpy as np

from perfsift.calls import StackTable
from perfsift.model import Hashes, Profile
from perfsift.store.digests import Seconds
from perfsift.store.repeats import UNNAMED
from perfsift.store.stacks import stack_ids


def last_seconds(stored: Seconds) -> Seconds:
    """Those of each sender of files."""
    senders, number = np.unique(stored.senders, return_inverse=True)
    ends = np.zeros(len(senders), np.int64)
    np.maximum.at(ends, number, stored.times)
    is_last = (stored.times == ends[number]) & (stored.senders != UNNAMED)
    return Seconds(stored.digests[is_last], stored.senders[is_last], stored.times[is_last])


def running_sums(profile: Profile, time: int) -> Hashes:
    """What this second's content was after each of its rows in the file."""
    sent = profile.written or profile
    rows = np.flatnonzero(sent.times == time)
    ids = stack_ids(StackTable.of([sent.stacks[number] for number in sent.stack_index[rows].tolist()]))
    return np.cumsum(ids * sent.counts[rows].astype(np.uint64))


def without_beginning(profile: Profile, time: int, length: int) -> Profile:
    """The profile without the first rows of this second, and with the digests of the whole."""
    sent = profile.written or profile
    rest = np.flatnonzero(sent.times == time)
    whole, left = (
        replace(sent, stack_index=sent.stack_index[some], counts=sent.counts[some]).merged()
        for some in (rest, rest[length:])
    )
    rows = np.flatnonzero(profile.times == time)
    stacks, first, number = np.unique(profile.stack_index[rows], return_index=True, return_inverse=True)
    shares = [left.get(profile.stacks[one], 0) / whole[profile.stacks[one]] for one in stacks.tolist()]
    counts = profile.counts.copy()
    counts[rows] = 0
    counts[rows[first]] = np.rint(np.bincount(number, profile.counts[rows]) * shares)
    return replace(profile, counts=counts, written=sent)
