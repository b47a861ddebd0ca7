"""When two profiles cannot tell whether anything is slower.

Shares say only that some subroutines changed against others. The baseline takes the majority to be unchanged. Here the
totals are asked whether it was the others, as "most got slower" and "a few got faster" have the same shares.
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

_EVEN_RISE = 1.095  # what rounds to the margin of a tenth
_UNEVEN = 2.0  # a standard score
_LEAST_CHANGE = 0.02  # of the total, beyond the noise of its count
_MATTERS = 0.05  # of the CPU
_WIDEST_SPREAD = 0.19
_LEAST_COMMON = 0.25
_MOST_NAMES = 3


def total_ratio(before: Side, after: Side) -> float:
    """AFTER's CPU time for each second of BEFORE's. Without both periods, the rates are taken to be the same."""
    periods = after.period_ns / before.period_ns if before.period_ns and after.period_ns else 1
    return periods * after.samples / before.samples


def overlap_problem(before: Side, after: Side) -> str:
    """Why nothing of these sides can be compared, or nothing. A subroutine may have moved to another file."""
    sides = [_by_leaf(side) for side in (before, after)]
    common = max(sum(side[name] for name in sides[0].keys() & sides[1].keys()) / side.total() for side in sides)
    if common >= _LEAST_COMMON:
        return ""
    return f"only {format_share(common, 2)} of the samples are in code that both sides have. Compare one program"


def check_conclusive(
    outcome: Outcome,
    before: Side,
    after: Side,
    same_work: bool,
    threshold: float,
    load: float | None = None,
    edited: Collection[str] = (),
) -> Outcome:
    """Without the differences that may have the wrong sign; and, unless one is slower, with what may be hidden.

    With `same_work`, the sides may be recordings of one workload, so their totals are evidence. Stored sides have a
    `load` instead: AFTER's CPU time per second over BEFORE's, which traffic moves too.
    """
    total = total_ratio(before, after)
    scale = outcome.scale * total * before.samples / after.samples  # the majority's, in CPU time
    noise = 3 * math.sqrt(1 / before.samples + 1 / after.samples)
    trend = math.log(total) if same_work and abs(math.log(total)) > _LEAST_CHANGE + noise else 0
    slower, faster = ([one for one in outcome.differences if one.kind == kind] for kind in ("slower", "faster"))
    # Code that stayed as it was is a witness however light it is, and code that was edited is none.
    witnesses = [one for one in (*faster, *outcome.small) if one.kind == "faster" and one.subroutine not in edited]

    def stood_still(some: Sequence[Difference], within: float) -> list[Difference]:
        return [one for one in some if abs(_log_factor(one) + math.log(scale)) < within * abs(math.log(scale))]

    if trend > 0:
        unsure = stood_still(faster, 1) or _group_among(witnesses)
    elif trend < 0:  # the totals bear out what is faster
        unsure = still if len(still := stood_still(slower, 0.25)) > 1 else []
    else:
        unsure = [] if same_work and scale * total < 1 and total < 1 - noise / 2 else _group_among(witnesses)
    is_group_behind = outcome.lagging > 0 and outcome.lagging + sum(one.before for one in faster) >= _MATTERS
    even_load = (load or 0) * outcome.least_scale * before.samples / after.samples
    kept = [one for one in outcome.differences if one not in unsure]
    if any(one.kind == "slower" for one in kept):
        problem = ""
    elif unsure:
        problem = _two_readings(unsure)
    elif same_work and _rose_evenly(scale, total, noise):
        problem = _coarseness(outcome, threshold) or (
            f"most subroutines took {scale:.3g} times the CPU, so either they are slower or the second side ran for "
            "longer. If it did, pass --shares-only"
        )
    elif load and _rose_evenly(even_load, load, noise):
        problem = (
            f"most subroutines took {even_load:.3g} times the CPU per second, so either they are slower or the second "
            "side had more traffic. If it had, pass --shares-only"
        )
    elif (trend > math.log(_EVEN_RISE) and outcome.unevenness > _UNEVEN) or (trend >= 0 and is_group_behind):
        kept = [one for one in kept if one.kind != "faster"]
        problem = "many subroutines gained on the others, each too little to show. Record the same work for longer"
    elif trend > math.log(_EVEN_RISE) and outcome.smallest_in_heaviest > total - 1:
        problem = (
            f"the total rose by {format_share(total - 1, 2)}, and all of that could be in the heaviest subroutine "
            "unseen. Record the same work for longer, or pass --shares-only if the second side did more"
        )
    else:
        problem = _blindness(before, after) or _coarseness(outcome, threshold)
    return replace(outcome, differences=kept, problem=problem)


def _rose_evenly(scale: float, total: float, noise: float) -> bool:
    """By the total, if most of its rise is the majority's; or by the majority alone, where a saving hides part of it.

    Where the total stood still, as in a fixed time, any saving leaves more samples to the majority.
    """
    is_partly_hidden = scale > _EVEN_RISE + noise and total > 1 + _LEAST_CHANGE + noise
    return is_partly_hidden or (total >= _EVEN_RISE and scale**2 > _EVEN_RISE)


def _log_factor(one: Difference) -> float:
    return math.log(one.after / one.before) if one.before and one.after else math.copysign(math.inf, one.size)


def _group_among(faster: Sequence[Difference]) -> list[Difference]:
    """Separate optimisations seldom gain one factor, and code that stayed as it was always has one."""
    some = [one for one in faster if one.before and one.after]

    def agree(one: Difference, other: Difference) -> bool:
        error = math.hypot(one.error / one.before, other.error / other.before)
        return abs(one.after / one.before - other.after / other.before) < 3 * error

    groups = ([other for other in some if agree(one, other)] for one in some)
    return next((group for group in groups if len(group) > 1), [])


def _two_readings(unsure: Sequence[Difference]) -> str:
    names = ", ".join(split_frame(one.subroutine)[0] for one in unsure[:_MOST_NAMES])
    names += f" and {len(unsure) - _MOST_NAMES} more" * (len(unsure) > _MOST_NAMES)
    factor = sum(one.before for one in unsure) / sum(one.after for one in unsure)
    return (
        f"most of the code now costs {factor:.3g} times as much against {names}, and either may be what changed. "
        "If both sides did the same work, the total tells which"
    )


def _by_leaf(side: Side) -> Counter[str]:
    leaves = Counter[str]()
    for stack, count in side.counts.items():
        leaves[call_name(next(filter(is_python, reversed(stack)), stack[-1]))] += count
    return leaves


def _blindness(*sides: Side) -> str:
    for side in sides:
        blind = sum(compress(side.counts.values(), StackTable.of(list(side.counts)).blind()))
        if (share := blind / side.samples) > MOST_BLIND:
            return f"{format_share(share, 2)} of one side's stacks are cut off or unnamed. Record with symbols"
    return ""


def _coarseness(outcome: Outcome, threshold: float) -> str:
    if outcome.spread > _WIDEST_SPREAD:
        return "nearly every subroutine changed by a factor of its own, so none is a measure. Record the same work"
    if outcome.smallest > max(threshold, _MATTERS, outcome.typical):
        return (
            f"a typical subroutine could double, and gain {format_share(outcome.smallest, 2)} of the CPU, unseen. "
            "Record for longer, or at a higher --rate"
        )
    return ""
