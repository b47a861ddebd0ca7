"""Tells what is not CPU time by its frames, for formats that do not say what they measure."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from perfsift.core.model import Profile
from perfsift.core.source import OtherTypeError, Source, shown

_IDLE_TASK = re.compile(r"swapper(?:/\d+|-0(?:/0)?|-\?/0)?")
_IDLE_LOOP = re.compile(r":?\(idle\)(?::\d+)?")  # V8's, also as Pyroscope's Node client spells it
_IDLE_LEAF = re.compile(
    rf"{_IDLE_LOOP.pattern}|(?:.*:)?spawnSync(?::\d+)? \(node:internal/child_process(?::\d+)*\)"
    r"|UNMANAGED_CODE_TIME|BLOCKED_TIME"  # dotnet-trace's
)
# As py-spy, rbspy and async-profiler spell them. Our own samples there are CPU time, and have a library and no line.
_BLOCKED_LEAF = re.compile(
    r"(?:wait|join|_wait_for_tstate_lock) \((?:.*/)?threading\.py:\d+\)|select \((?:.*/)?selectors\.py:\d+\)"
    r"|(?:accept|readinto) \((?:.*/)?socket\.py:\d+\)|_worker \((?:.*/)?thread\.py:\d+\)"
    r"|_recv \((?:.*/)?connection\.py:\d+\)|_handle_tasks \((?:.*/)?pool\.py:\d+\)"
    r"|_try_wait \((?:.*/)?subprocess\.py:\d+\)"
    r"|(?:Kernel#)?sleep \[c function\].*|runtime\.gopark"
    r"|_*(?:GI_+)?(?:pthread_cond_(?:timed)?wait|futex_abstimed_wait\w*|epoll_p?wait"
    r"|clock_nanosleep|psynch_cvwait)(?:@.*)?"
    r"|(?:jdk.internal|sun).misc.Unsafe\.park|java.lang.(?:Object\.wait|Thread\.sleep)\w*"
)
_SWITCH_LEAF = re.compile(r"(?:finish_task_switch[\w.]*|_*schedule)(?:_\[k\])?")
_CLASS_LEAF = re.compile(r"(?:(?:[a-z]\w*[./])*[A-Z][\w$]*|[a-z]+(?=\[\]))(?:(?:\[\])+(?:_\[[ik]\])?|_\[[ik]\])?")
_LEAST_SAMPLES = 20


def without_idle(profile: Profile) -> Profile:
    """Returns the profile with a count of 0 where the profiler itself says that nothing ran."""
    idle_leaf = _IDLE_LEAF if profile.type == "cpu" else _IDLE_LOOP
    leaves = set(filter(idle_leaf.fullmatch, {stack[-1] for stack in profile.stacks}))
    roots = set(filter(_IDLE_TASK.fullmatch, {stack[0] for stack in profile.stacks}))
    if not leaves and not roots:
        return profile
    is_idle = np.array([stack[-1] in leaves or stack[0] in roots for stack in profile.stacks])
    lines = {place: count for place, count in profile.lines.items() if place[0] not in leaves}
    return replace(profile, counts=np.where(is_idle[profile.stack_index], 0, profile.counts), lines=lines)


def check_leaves(profile: Profile, source: Source) -> None:
    """Refuses a profile whose innermost frames show that it is of the wall clock, of waits or of allocations."""
    leaves = defaultdict[str, float](float)
    for stack, weight in zip(profile.stacks, np.bincount(profile.stack_index, profile.counts).tolist(), strict=False):
        leaves[stack[-1]] += weight
    if (total := sum(leaves.values())) < _LEAST_SAMPLES:
        return
    if all(map(_CLASS_LEAF.fullmatch, leaves)) and any(leaf.endswith("]") for leaf in leaves):
        cause = f"its stacks end in classes such as {shown(next(iter(leaves)))}, so it is of allocations or locks"
        raise OtherTypeError(f"{cause}, not of CPU time", "Give `--type alloc` or `--type wait`.", source.name)
    for pattern, most in ((_BLOCKED_LEAF, 1 / 3), (_SWITCH_LEAF, 0.9)):
        waits = {leaf: weight for leaf, weight in leaves.items() if pattern.fullmatch(leaf)}
        if (share := sum(waits.values()) / total) > most:
            example = shown(max(waits, key=waits.__getitem__))
            cause = f"{share:.0%} of it waits in calls such as {example}, so it is of the wall clock, not of CPU time"
            remedy = (
                "Give `--type wall`, or record CPU time: py-spy with `--gil` and no `--idle`, rbspy `--on-cpu`, "
                "async-profiler `-e cpu`."
            )
            raise OtherTypeError(cause, remedy, source.name)
