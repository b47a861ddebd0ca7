"""Turns profiles that count from a process's start, as Go's of allocations and locks do, into what each one adds.

The last profile of each process is kept. No file names its process, but counts only rise: a profile follows the one
that it equals or exceeds in every stack. If there is none, its process is new.
"""

import gzip
import hashlib
import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from perfsift.core.durable import write_durably
from perfsift.core.model import Profile
from perfsift.core.units import DAY
from perfsift.store.folders import Folder
from perfsift.store.samples import Store

_MOST_PROCESSES = 32  # with the same revision and labels
_FORGOTTEN_AFTER = 30 * DAY


class _Totals(NamedTuple):
    time: int
    counts: dict[str, int]  # by the hash of a stack

    def holds(self, earlier: "_Totals") -> bool:
        return earlier.time <= self.time and all(self.counts.get(key, 0) >= n for key, n in earlier.counts.items())


@contextmanager
def increases(store: Store, service: str, profiles: Sequence[Profile], whole_first: bool) -> Iterator[list[Profile]]:
    """Yields the profiles, each cumulative one less its predecessor. They are remembered if the block succeeds.

    With `whole_first`, the first of a process is kept whole. Without, it only serves as the baseline.
    """
    if not any(profile.cumulative for profile in profiles):
        yield list(profiles)
        return
    folder = store.root / "cumulative" / store.files(service).folder.path.rpartition("/")[2]
    with store.locked(service, "cumulative"):
        known: dict[Path, list[_Totals]] = {}
        found = [profile for profile in profiles if not profile.cumulative]
        for profile in sorted(set(profiles) - set(found), key=lambda profile: (profile.times.max(), profile.samples)):
            path = folder / _hash(json.dumps([profile.type, profile.revision, sorted(profile.labels.items())]))
            with store.explaining_failures("read"):
                processes = known[path] = known.get(path) or _read(path)
            found += _increase(profile, processes, whole_first)
        yield found
        with store.explaining_failures("write"):
            for path, processes in known.items():
                write_durably(path, gzip.compress(json.dumps(processes[-_MOST_PROCESSES:]).encode(), 1))
            Folder(str(folder.absolute())).delete_older(path.stat().st_mtime - _FORGOTTEN_AFTER)


def _increase(profile: Profile, processes: list[_Totals], whole_first: bool) -> list[Profile]:
    """Returns what the profile adds, if anything, and puts it in its predecessor's place among the `processes`."""
    counts = profile.merged()
    keys = {stack: _hash(";".join(stack)) for stack in counts}
    totals = _Totals(int(profile.times.max()), {keys[stack]: count for stack, count in counts.items()})
    if any(later.holds(totals) and (later.time > totals.time or later == totals) for later in processes):
        return []  # a later profile has counted all this
    before = max(filter(totals.holds, processes), key=lambda earlier: sum(earlier.counts.values()), default=None)
    processes[:] = [*(other for other in processes if other is not before), totals]
    if not before:
        return [replace(profile, cumulative=False)] if whole_first else []
    added = profile.less(lambda stack: before.counts.get(keys[stack], 0))
    return [added] if added.samples else []


def _read(path: Path) -> list[_Totals]:
    try:
        return [_Totals(*process) for process in json.loads(gzip.decompress(path.read_bytes()))]
    except (FileNotFoundError, gzip.BadGzipFile, EOFError, zlib.error):  # its processes then count as new
        return []


def _hash(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()
