"""Writes merged stacks as a gzipped pprof file."""

import gzip
from collections import defaultdict
from collections.abc import Mapping
from itertools import count

from perfsift.core.frames import split_frame
from perfsift.core.measure import ProfileType
from perfsift.core.model import Stack
from perfsift.ingest.pprof import Pprof

_SAMPLE_TYPES = {  # as other profilers name them, so that their tools and `ingest` know them
    "wait": ("off_cpu", "microseconds"),
    "memory": ("memory", "bytes"),
    "alloc": ("alloc_space", "bytes"),
    "heap": ("inuse_space", "bytes"),
}


def pprof_bytes(
    counts: Mapping[Stack, int], period_ns: int | None, start: int, end: int, type: ProfileType = "cpu"
) -> bytes:
    """With a period, each stack has its CPU time beside its samples."""
    strings, locations = defaultdict[str, int](count(1).__next__, {"": 0}), defaultdict[str, int](count(1).__next__)
    profile = Pprof(time_nanos=start * 10**9, duration_nanos=(end - start) * 10**9)
    kind, unit = _SAMPLE_TYPES.get(type, ("wall" if type == "wall" and not period_ns else "samples", "count"))
    profile.sample_type.add(type=strings[kind], unit=strings[unit])
    if period_ns:
        profile.period_type.CopyFrom(profile.sample_type.add(type=strings[type], unit=strings["nanoseconds"]))
        profile.period = period_ns
    for stack, samples in sorted(counts.items()):
        values = [samples, min(samples * period_ns, 2**63 - 1)] if period_ns else [samples]
        profile.sample.add(location_id=[locations[frame] for frame in reversed(stack)], value=values)
    profile.mapping.add(id=1, has_functions=True)  # or pprof looks for a program to take the names from
    for frame, id in locations.items():
        name, file = split_frame(frame)
        profile.function.add(id=id, name=strings[name], filename=strings[file])
        profile.location.add(id=id, mapping_id=1).line.add(function_id=id)
    profile.string_table.extend(text.encode(errors="replace") for text in strings)
    return gzip.compress(profile.SerializeToString(), mtime=0)
