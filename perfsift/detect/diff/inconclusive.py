"""Decides when two profiles cannot tell whether anything got slower, and says why.

"Most functions got slower" and "a few got faster" give the same shares, and the baseline assumes the second. Here the
total CPU time is used to check that assumption.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress

from perfsift.core.calls import MOST_BLIND, StackTable
from perfsift.core.frames import call_name, is_python, split_frame
from perfsift.core.units import format_share
from perfsift.detect.diff.outcome import Difference, Outcome
from perfsift.detect.diff.two_sides import Side

_EVEN_RISE = 1.095  # a rise of everything that rounds to the margin of 10%
_UNEVEN = 2.0  # a z-score
_LEAST_CHANGE = 0.02  # of the total, beyond the noise of its count
_MATTERS = 0.05  # of the CPU: a comparison that could miss such a rise is inconclusive
_WIDEST_SPREAD = 0.19  # just under the most that the baseline will estimate
_LEAST_COMMON = 0.25  # of a side's samples must be in functions that the other has too
_MOST_NAMES = 3


def total_ratio(before: Side, after: Side) -> float:
    """Return AFTER's CPU time over BEFORE's. Unless both state a sampling period, the periods are taken as equal."""
    periods = after.period_ns / before.period_ns if before.period_ns and after.period_ns else 1
    return periods * after.samples / before.samples


def overlap_problem(before: Side, after: Side) -> str:
    """Return a message if the sides have too little code in common to be compared, and otherwise "".

    Functions are matched by name alone, since one may have moved to another file.
    """
    sides = [_by_leaf(side) for side in (before, after)]
    common = max(sum(side[name] for name in sides[0].keys() & sides[1].keys()) / side.total() for side in sides)
    if common >= _LEAST_COMMON:
        return ""
    return (
        f"only {format_share(common, 2)} of the samples are in code that both sides have. "
        "Compare two profiles of the same program"
    )


def check_conclusive(
    outcome: Outcome,
    before: Side,
    after: Side,
    same_work: bool,
    threshold: float,
    load: float | None = None,
    edited: Collection[str] = (),
) -> Outcome:
    """Return the outcome without the differences that may have the wrong sign, and with a `problem` if it is unsure.

    It is unsure if nothing is listed as slower although a slowdown may be hidden: in the baseline, in many small
    changes, in unnamed stacks or in the noise. A problem is a cause and then, as its last sentence, a remedy.

    With `same_work` the sides may be recordings of one workload, so their totals are evidence. Stored sides have a
    `load` instead: AFTER's CPU time per second over BEFORE's, which traffic moves too.
    """
    total = total_ratio(before, after)
    scale = outcome.scale * total * before.samples / after.samples  # the majority's, in CPU time
    noise = 3 * math.sqrt(1 / before.samples + 1 / after.samples)
    trend = math.log(total) if same_work and abs(math.log(total)) > _LEAST_CHANGE + noise else 0
    slower, faster = (
        [change for change in outcome.differences if change.kind == kind] for kind in ("slower", "faster")
    )
    # Unedited code that seems faster, however light, suggests that it was the baseline that got slower.
    unedited = [
        change for change in (*faster, *outcome.small) if change.kind == "faster" and change.subroutine not in edited
    ]

    def same_cpu_time(changes: Sequence[Difference], within: float) -> list[Difference]:
        """Return the changes whose absolute CPU time moved by less than `within` times the baseline's, in logs."""
        return [
            change for change in changes if abs(_log_factor(change) + math.log(scale)) < within * abs(math.log(scale))
        ]

    if trend > 0:
        unsure = same_cpu_time(faster, 1) or _with_common_factor(unedited)
    elif trend < 0:  # the totals confirm what is faster
        unsure = still if len(still := same_cpu_time(slower, 0.25)) > 1 else []
    else:
        unsure = [] if same_work and scale * total < 1 and total < 1 - noise / 2 else _with_common_factor(unedited)
    is_group_behind = outcome.lagging > 0 and outcome.lagging + sum(change.before for change in faster) >= _MATTERS
    even_load = (load or 0) * outcome.least_scale * before.samples / after.samples
    kept = [change for change in outcome.differences if change not in unsure]
    if any(change.kind == "slower" for change in kept):
        problem = ""
    elif unsure:
        problem = _ambiguity(unsure)
    elif same_work and _rose_evenly(scale, total, noise):
        problem = _sensitivity_problem(outcome, threshold) or (
            f"most functions took {scale:.3g} times as much CPU, so either they all got slower or the second profile "
            "covers more work. If it does, pass --shares-only"
        )
    elif load and _rose_evenly(even_load, load, noise):
        problem = (
            f"most functions took {even_load:.3g} times as much CPU per second, so either they all got slower or the "
            "second side had more traffic. If it had, pass --shares-only"
        )
    elif (trend > math.log(_EVEN_RISE) and outcome.unevenness > _UNEVEN) or (trend >= 0 and is_group_behind):
        kept = [change for change in kept if change.kind != "faster"]
        problem = "many functions may each be slightly slower, too little to list. Record the same work for longer"
    elif trend > math.log(_EVEN_RISE) and outcome.smallest_in_heaviest > total - 1:
        problem = (
            f"the total rose by {format_share(total - 1, 2)}, and there are too few samples to rule out that the "
            "heaviest function got that much slower. Record the same work for longer, or pass --shares-only if the "
            "second profile covers more work"
        )
    else:
        problem = _unnamed_stacks_problem(before, after) or _sensitivity_problem(outcome, threshold)
    return replace(outcome, differences=kept, problem=problem)


def _rose_evenly(scale: float, total: float, noise: float) -> bool:
    """Return whether most of the code took about 10% more CPU time, or beyond.

    `scale` is the factor of the majority of functions, and `total` that of the whole. The total must have risen too,
    because in a recording of fixed length any saving leaves more samples to the majority.
    """
    is_partly_hidden = scale > _EVEN_RISE + noise and total > 1 + _LEAST_CHANGE + noise
    return is_partly_hidden or (total >= _EVEN_RISE and scale**2 > _EVEN_RISE)


def _log_factor(change: Difference) -> float:
    """Return the log of after over before, which is infinite for code that only one side has."""
    return (
        math.log(change.after / change.before)
        if change.before and change.after
        else math.copysign(math.inf, change.size)
    )


def _with_common_factor(faster: Sequence[Difference]) -> list[Difference]:
    """Return two or more "faster" differences whose factors agree within their errors, or an empty list.

    Separate optimisations seldom gain the same factor. Unchanged code does, when the baseline has got slower.
    """
    measurable = [change for change in faster if change.before and change.after]

    def agree(change: Difference, other: Difference) -> bool:
        error = math.hypot(change.error / change.before, other.error / other.before)
        return abs(change.after / change.before - other.after / other.before) < 3 * error

    groups = ([other for other in measurable if agree(change, other)] for change in measurable)
    return next((group for group in groups if len(group) > 1), [])


def _ambiguity(unsure: Sequence[Difference]) -> str:
    """Return the message for when either these functions got faster or all the others got slower."""
    names = ", ".join(split_frame(change.subroutine)[0] for change in unsure[:_MOST_NAMES])
    names += f" and {len(unsure) - _MOST_NAMES} more" * (len(unsure) > _MOST_NAMES)
    factor = sum(change.before for change in unsure) / sum(change.after for change in unsure)
    return (
        f"most of the code now costs {factor:.3g} times as much relative to {names}: either it got slower, or "
        "the named code got cheaper. If both profiles cover the same work, their total CPU time tells which"
    )


def _by_leaf(side: Side) -> Counter[str]:
    """Return a side's samples by the bare name of their deepest Python function, or else of their leaf."""
    leaves = Counter[str]()
    for stack, count in side.counts.items():
        leaves[call_name(next(filter(is_python, reversed(stack)), stack[-1]))] += count
    return leaves


def _unnamed_stacks_problem(*sides: Side) -> str:
    """Return a message if most of a side's stacks are truncated or lack symbols, and otherwise ""."""
    for side in sides:
        blind = sum(compress(side.counts.values(), StackTable.of(list(side.counts)).blind()))
        if (share := blind / side.samples) > MOST_BLIND:
            return f"{format_share(share, 2)} of one side's stacks are cut off or unnamed. Record with symbols"
    return ""


def _sensitivity_problem(outcome: Outcome, threshold: float) -> str:
    """Return a message if the noise is so large that a rise that matters would not show, and otherwise ""."""
    if outcome.spread > _WIDEST_SPREAD:
        return "nearly every function changed by a different factor, so there is no baseline. Record the same work"
    if outcome.smallest > max(threshold, _MATTERS, outcome.typical):
        return (
            f"there are too few samples: a typical function could double, and gain {format_share(outcome.smallest, 2)} "
            "of the CPU, without being noticed. Record for longer, or at a higher --rate"
        )
    return ""
