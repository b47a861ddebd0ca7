"""Names the kind of each wait, and makes one profile of the threads' waits and the tasks'."""

from collections import Counter

from perfsift.core import waits
from perfsift.core.model import Profile
from perfsift.ebpf.abi import Flag, Sample
from perfsift.ebpf.architecture import own_architecture
from perfsift.profiler.idle import at_work
from perfsift.profiler.sampler import Counts


def kind_of(sample: Sample) -> str:
    """Return the frame that says what a thread slept for, by its system call."""
    call = None if sample.flags & Flag.STACKLESS else own_architecture().calls.get(sample.call)
    if call == "lock":
        return waits.GIL if sample.flags & Flag.IN_RUNTIME else waits.LOCK
    if call == "sleep" or (call == "select" and sample.flags & Flag.NO_ARGUMENT):  # as `time.sleep` was before 3.11
        return waits.SLEEP
    return waits.CHILD if call == "child" else waits.IO


def wait_profile(threads: Profile | None, tasks: Counts) -> Profile:
    """Return the waits of both, without those of idle threads and tasks."""
    rows = list(tasks.items())
    if threads:
        stacks = list(threads.stacks)
        keys = zip(threads.times.tolist(), map(stacks.__getitem__, threads.stack_index.tolist()), strict=True)
        rows += zip(keys, threads.counts.tolist(), strict=True)
    working = {stack: at_work(stack) for stack in {stack for (_, stack), _ in rows}}
    counts: Counts = Counter()
    for (second, stack), microseconds in rows:
        if microseconds and (marked := working[stack]):
            counts[second, marked] += microseconds
    return Profile.from_counts(counts)
