"""Tells samples that are sent again from another sender's equal ones.

A push names its sender. A file may name its host, but its own name proves nothing, so it is known by its content as a
whole: it is from a sender that the store knows if the two agree over the time that both cover, and do not name
different hosts. Single seconds agree by chance.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from perfsift.core.calls import ranges
from perfsift.core.model import Hashes, Ints, Mask
from perfsift.store.digests import Seconds

UNNAMED = 0  # the sender of pushes, whose digests hold their origin, and of all that format 1 stored

LEAST_ENTRIES = 3  # fewer equal counts than this are no sign of one sender
_HOSTED = 0xFFFF  # the first 16 bits of the id of a sender that names its host. The host has the next 28
_LEAST_RUN = 10  # seconds
_ODDS = 4  # different seconds that must agree for each that does not: idle hosts agree often, but always in one way


@dataclass(frozen=True, eq=False)
class Recording:
    """The seconds of one file, in the order of time."""

    rows: Ints  # in the batch
    digests: Hashes
    times: Ints
    contents: Hashes  # equal for equal samples at any time
    entries: Ints  # how many stacks each has
    stamp: int | None  # of a file that cannot grow, and is a repeat only as a whole
    host: int | None = None  # a hash of the name that the file gives

    @property
    def sender(self) -> int:
        """The id that it gives to a sender that is new."""
        return self.sender_of(int(self.digests.sum()) + (self.stamp or 0))

    def sender_of(self, content: int) -> int:
        return content % 2**64 if self.host is None else _HOSTED << 48 | self.host % 2**28 << 20 | content % 2**20

    def may_be_from(self, sender: int) -> bool:
        return self.host is None or sender >> 48 != _HOSTED or sender >> 20 == self.sender_of(0) >> 20


class Ledger:
    """The seconds that are stored, and those of a batch as they are admitted."""

    def __init__(self, stored: Seconds, digests: Hashes) -> None:
        is_wanted = np.isin(stored.digests, digests)
        every = np.append(digests, stored.digests[is_wanted])
        self._senders = np.append(np.zeros(len(digests), np.uint64), stored.senders[is_wanted])
        self._is_held = np.arange(len(every)) >= len(digests)
        self._order = np.argsort(every)
        self._sorted = every[self._order]
        self._times = defaultdict[int, list[Ints]](list)
        if len(suspects := np.setdiff1d(stored.senders[is_wanted], np.array([UNNAMED], np.uint64))):
            rows = np.flatnonzero(np.isin(stored.senders, suspects))
            for sender, own in grouped(stored.senders[rows]):
                self._times[sender].append(stored.times[rows[own]])
        self.senders, self.is_new = self._senders[: len(digests)], self._is_held[: len(digests)]

    def admit_pushes(self, rows: Ints, digests: Hashes) -> None:
        is_new = np.zeros(len(rows), bool)
        is_new[np.unique(digests, return_index=True)[1]] = True
        is_new[self._equal(digests)[0]] = False
        self.is_new[rows] = is_new

    def admit(self, recording: Recording, known: int | None = None) -> None:
        """`known` is its sender, where that is beyond doubt."""
        own, senders = self._equal(recording.digests)
        sender, is_new = recording.sender, np.ones(len(recording.rows), bool)
        for other, matches in grouped(senders):
            agrees = np.zeros_like(is_new)
            agrees[own[matches]] = True
            if other == known or self._is_from(other, recording, agrees):
                sender, is_new = other or sender, is_new & ~agrees
            elif other == UNNAMED and (run := int(agrees.argmin())) >= _LEAST_RUN:
                is_new[:run] = False  # it has grown since, and the rest agrees with other hosts by chance
        self.senders[recording.rows], self.is_new[recording.rows] = sender, is_new
        self._times[sender].append(recording.times[is_new])

    def _equal(self, digests: Hashes) -> tuple[Ints, Hashes]:
        """For each second that is held and has one of the digests, the place of that digest, and the sender."""
        starts, ends = np.searchsorted(self._sorted, digests), np.searchsorted(self._sorted, digests, "right")
        held = self._order[ranges(starts, ends)]
        is_held = self._is_held[held]
        return np.repeat(np.arange(len(digests)), ends - starts)[is_held], self._senders[held[is_held]]

    def _is_from(self, sender: int, recording: Recording, agrees: Mask) -> bool:
        if sender == recording.sender:
            return True
        if (recording.stamp is not None and sender != UNNAMED) or not recording.may_be_from(sender):
            return False
        if agrees.all():
            return True
        times, shared = recording.times, recording.times[agrees]
        if sender == UNNAMED:  # many are mixed there, so only the file's own seconds can be checked
            began_it = bool(agrees[0])
            conflicts = _between(times, shared[0], shared[-1]) - len(shared)
        else:
            # Whether it holds all of the sender's first file, however small.
            began_it = sender in map(
                recording.sender_of,
                (int(recording.digests[agrees].sum()), *recording.digests.cumsum()[:LEAST_ENTRIES].tolist()),
            )
            stored = np.concatenate(self._times[sender])
            start = stored[stored <= shared[0]].max(initial=0)  # thinning moves a second to the start of its bin
            only_sent = _between(times, stored.min(), max(stored.max(), shared[-1])) - len(shared)
            only_stored = _between(stored, min(times[0], start), times[-1]) - len(shared)
            conflicts = min(only_sent, only_stored)  # either may merely lack seconds that came late
        if conflicts * _ODDS >= len(shared) or not (began_it or recording.entries[agrees].sum() >= LEAST_ENTRIES):
            return False
        return conflicts * _ODDS < len(np.unique(recording.contents[agrees]))


def has_repeats(orphan: Seconds, stored: Seconds) -> bool:
    """Whether some seconds of a part that was lost have been sent again since, alone or in a longer table."""
    if np.isin(orphan.digests + orphan.senders, stored.digests + stored.senders).any():
        return True
    ledger = Ledger(stored, orphan.digests)
    for _, rows in grouped(orphan.senders):
        rows = rows[np.argsort(orphan.times[rows], kind="stable")]
        digests = orphan.digests[rows]
        ledger.admit(Recording(rows, digests, orphan.times[rows], digests, np.full(len(rows), LEAST_ENTRIES), None))
        if not ledger.is_new[rows].all():
            return True
        ledger.is_new[rows] = False  # its senders are not repeats of each other
    return False


def _between(times: Ints, first: int, last: int) -> int:
    return int(np.count_nonzero((first <= times) & (times <= last)))


def grouped(senders: Hashes) -> Iterator[tuple[int, Ints]]:
    order = np.argsort(senders)
    distinct, starts = np.unique(senders[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
