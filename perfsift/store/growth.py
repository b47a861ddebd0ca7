"""Recognises a table that was sent before while it was still being written, so that only its new rows are stored.

The earlier copy has only a prefix of the rows of some seconds: of the last second if the table is sorted by time, and
of any if it is sorted by stack, host or count.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from perfsift.core.calls import StackTable, ranges
from perfsift.core.model import Hashes, Ints, Profile
from perfsift.store.digests import Seconds
from perfsift.store.repeats import LEAST_ENTRIES, UNNAMED, grouped
from perfsift.store.stacks import stack_ids

Ends = dict[int, tuple[int, int, int]]  # by second: the last row that was sent, its count then, and the digest

_PROBES = 4  # seconds of a sender that are tried before all are


class Prefixes:
    """A profile's rows in the order of its file, each with the digest of its second's rows up to that one."""

    def __init__(self, profile: Profile, digests: Callable[[Ints, Hashes], Hashes]) -> None:
        self._profile, self._sent, self._digests = profile, profile.written or profile, digests
        self.times, self.counts = self._sent.times, self._sent.counts
        self._order = np.argsort(self.times, kind="stable")
        self._sorted = self.times[self._order]
        self._ids = stack_ids([StackTable.of(self._sent.stacks)])[self._sent.stack_index]
        sums = np.append(np.uint64(0), np.cumsum((self._ids * self.counts.astype(np.uint64))[self._order]))
        self._sums = np.empty(len(self.times), np.uint64)
        self._sums[self._order] = sums[1:] - sums[np.searchsorted(self._sorted, self._sorted)]
        self.hashed = np.zeros(len(self.times), np.uint64)  # 0 until it is asked for

    def at(self, times: Ints) -> Ints:
        """The rows of these seconds."""
        return self._order[ranges(np.searchsorted(self._sorted, times), np.searchsorted(self._sorted, times, "right"))]

    def ends(self, rows: Ints, digests: Hashes) -> Ends:
        """Return where the stored prefix ends, for each second among `rows` that has a prefix with one of `digests`."""
        if len(new := rows[self.hashed[rows] == 0]):
            self.hashed[new] = self._digests(self.times[new], self._sums[new])
        found = np.sort(rows[np.isin(self.hashed[rows], digests)])
        ends = zip(found.tolist(), self.counts[found].tolist(), self.hashed[found].tolist(), strict=True)
        return dict(zip(self.times[found].tolist(), ends, strict=True))

    def torn_ends(self, time: int, digests: Hashes) -> Ends:
        """Return `ends` for a second whose last count was cut off in the middle of its digits."""
        rows = self.at(np.array([time]))
        for power in range(1, len(str(self.counts[rows].max(initial=0)))):
            counts = self.counts[rows] // 10**power
            sums = self._sums[rows] - self._ids[rows] * (self.counts[rows] - counts).astype(np.uint64)
            found = self._digests(self.times[rows], sums)
            for at in np.flatnonzero(np.isin(found, digests) & (counts > 0)).tolist():
                return {time: (int(rows[at]), int(counts[at]), int(found[at]))}
        return {}

    def is_one_cut(self, ends: Ends) -> bool:
        """Return whether these prefixes together are one prefix of the file. Another host's would have gaps."""
        if not ends:
            return True
        busy = set(self._profile.stacks)
        is_busy = np.array([stack in busy for stack in self._sent.stacks])[self._sent.stack_index]
        is_due = is_busy & (min(ends) <= self.times) & (self.times <= max(ends))
        is_due[max(ends.values())[0] :] = False
        return bool(self._had(ends)[is_due].all())

    def without(self, ends: Ends) -> Profile:
        """Return the profile without these prefixes, and with the digests of the whole."""
        profile, sent = self._profile, self._sent
        numbers = {stack: number for number, stack in enumerate(sent.stacks)}
        matrix, cell_of = np.unique(sent.times * len(numbers) + sent.stack_index, return_inverse=True)
        shares = 1 - np.bincount(cell_of, self._had(ends)) / np.bincount(cell_of, sent.counts)
        own = profile.times * len(numbers) + np.array([numbers[stack] for stack in profile.stacks])[profile.stack_index]
        own, first, own_of = np.unique(own, return_index=True, return_inverse=True)
        counts = np.zeros_like(profile.counts)
        counts[first] = np.rint(np.bincount(own_of, profile.counts) * shares[np.searchsorted(matrix, own)])
        return replace(profile, counts=counts, written=sent)

    def _had(self, ends: Ends) -> Ints:
        times = np.array(sorted(ends))
        last, counts = np.array([ends[time][:2] for time in times.tolist()]).T
        rows = self.at(times)
        rows = rows[rows <= last[np.searchsorted(times, self.times[rows])]]
        had = np.zeros_like(self.counts)
        had[rows] = self.counts[rows]
        had[last] = counts
        return had


def last_seconds(stored: Seconds) -> Seconds:
    """Return the last stored second of each sender of files."""
    senders, number = np.unique(stored.senders, return_inverse=True)
    ends = np.zeros(len(senders), np.int64)
    np.maximum.at(ends, number, stored.times)
    is_last = (stored.times == ends[number]) & (stored.senders != UNNAMED)
    return Seconds(stored.digests[is_last], stored.senders[is_last], stored.times[is_last])


def cut_short(table: list[Prefixes], digests: Hashes, stored: Seconds) -> Iterator[tuple[int, list[Ends]]]:
    """Each sender that sent the table's first rows and no others, with where its seconds end in each profile."""
    first, last = min(profile.times.min() for profile in table), max(profile.times.max() for profile in table)
    rows = np.flatnonzero((stored.senders != UNNAMED) & (first <= stored.times) & (stored.times <= last))
    is_whole = np.isin(stored.digests, digests)
    for sender, own in grouped(stored.senders[rows]):
        own = rows[own]
        sent_digests, partial = stored.digests[own], np.unique(stored.times[own[~is_whole[own]]])
        if not len(partial):
            continue
        probes = partial[:: -(-len(partial) // _PROBES)]
        if (
            len({time for profile in table for time in profile.ends(profile.at(probes), sent_digests)})
            < len(probes) - 1
        ):
            continue
        ends = [profile.ends(np.arange(len(profile.times)), sent_digests) for profile in table]
        known = np.concatenate([profile.hashed for profile in table])
        if len(torn := own[~np.isin(sent_digests, known)]) > _PROBES:  # each cut tears one count at most
            continue
        is_explained = True
        for row in torn.tolist():
            time, digest = int(stored.times[row]), stored.digests[row : row + 1]
            found = [profile.torn_ends(time, digest) for profile in table]
            is_explained = is_explained and any(found)
            for profile_ends, more in zip(ends, found, strict=True):
                profile_ends.update({time: max(end, profile_ends.get(time, end)) for time, end in more.items()})
        if is_explained and len(own) >= LEAST_ENTRIES and all(map(Prefixes.is_one_cut, table, ends)):
            yield sender, ends
