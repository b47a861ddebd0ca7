"""Turns py-spy's samples, which go by the wall clock and have no times, into samples of CPU time at their seconds.

py-spy takes a thread that waits for a core as busy. The scheduler knows how long each thread ran and waited.
"""

import math
import os
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from random import random
from typing import NamedTuple

import numpy as np

from perfsift.core.model import Stack
from perfsift.profiler import procfs
from perfsift.profiler.pyspy import Thread
from perfsift.profiler.sampler import Counts

CHANCE = 4  # standard deviations by which py-spy's random clock may fall short
ENOUGH = 10  # samples for a thread to be weighed by itself; one with fewer may have none by chance


class Reading(NamedTuple):
    """What a process has used so far, in seconds."""

    time: float
    cpu: float
    threads: dict[int, tuple[float, float]]  # how long each has run, and has waited for a core


def read_usage(pid: int) -> Reading | None:
    threads = {}
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):  # noqa: PTH208 (faster)
            if numbers := procfs.read(pid, f"task/{thread}/schedstat").split():
                threads[int(thread)] = int(numbers[0]) / 1e9, int(numbers[1]) / 1e9
    cpu = procfs.cpu_time(pid)
    return None if cpu is None else Reading(time.time(), cpu, threads)


def weigh(threads: Sequence[Thread], readings: Sequence[Reading], rate: int, overtime: float = 0) -> Counts:
    """Return the samples between the first reading and the last, reweighted so that they add up to the CPU time.

    So what two runs both saw at a handover counts once. But a few samples never stand for much more time than chance
    explains, such as that of threads which py-spy cannot see. If the process has ended, they may reach `overtime`
    seconds further.
    """
    first, last = readings[0], readings[-1]
    groups: list[tuple[list[Thread], float]] = []
    others, left = [], last.cpu - first.cpu
    for thread in threads:
        if (ran := min(_used(thread.id, first, last)[0], left)) * rate >= ENOUGH:
            groups.append(([thread], ran))
            left -= ran
        else:
            others.append(thread)
    weights: dict[tuple[Stack, int], float] = defaultdict(float)
    for members, ran in (*groups, (others, left)):
        samples = [
            sample for member in members for sample in zip(member.samples, _places(member, readings), strict=True)
        ]
        if seen := sum(weight for _, (_, weight) in samples):
            total = min(max(ran * rate, seen), (ran + overtime) * rate, seen + CHANCE * math.sqrt(seen))
            for stack, (second, weight) in samples:
                weights[stack, second] += weight * total / seen
    # Systematic sampling: rounding a running sum from a random start is fair to rare stacks and keeps the total.
    counts: Counts = Counter()
    carried = random()
    for (stack, second), weight in sorted(weights.items()):
        count, carried = divmod(carried + weight, 1)
        if count and stack:
            counts[second, stack] = int(count)
    return counts


def _places(thread: Thread, readings: Sequence[Reading]) -> list[tuple[int, float]]:
    """Return the second of each sample, and the chance that the thread was on a core then.

    The samples are taken to lie evenly, in their order, over the time in which the thread was runnable.
    """
    spans = list(pairwise(readings))
    usage = [_used(thread.id, *span) for span in spans]
    if not any(map(sum, usage)):  # its id is unknown, or it lived between two readings: go by the whole process
        usage = [
            (new.cpu - old.cpu, sum(_used(thread_id, old, new)[1] for thread_id in new.threads)) for old, new in spans
        ]
    ends, count = np.cumsum([max(ran + waited, 0) for ran, waited in usage]), len(thread.samples)
    if not ends.any():
        return [(int(readings[-1].time), 1.0)] * count
    places = []
    for at in np.searchsorted(ends, (np.arange(count) + 0.5) / max(count, 1) * ends[-1]):
        (old, new), (ran, waited) = spans[at], usage[at]
        places.append((int((old.time + new.time) / 2), ran / (ran + waited)))
    return places


def _used(thread: int | None, old: Reading, new: Reading) -> tuple[float, float]:
    if thread is None or thread not in new.threads:
        return 0, 0
    (ran, waited), (had_run, had_waited) = new.threads[thread], old.threads.get(thread, (0, 0))
    return max(ran - had_run, 0), max(waited - had_waited, 0)
