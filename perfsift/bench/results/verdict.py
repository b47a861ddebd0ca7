"""When a gate that has found no regression still cannot say that a run is fine."""

from collections.abc import Sequence

from perfsift.bench.measurements import Doubt, JudgedRun, Judgement, Reason
from perfsift.bench.results.judging import is_speed
from perfsift.core.units import counted
from perfsift.tables.names import matches

_MUCH = 2.5  # margins
_ALLOW = "let them through with --allow-unjudged NAME"
_DOUBTS: dict[Reason, tuple[str, str]] = {
    "failed": ("{count} gave no value", "Check that they ran."),
    "other-machine": (
        "{base} ran {count} on another machine or runtime",
        f"Run it on a like machine, add three runs of {{base}} on this one, or {_ALLOW}.",
    ),
    "missing": ("this run lacks {count} of {base}", f"Check that they ran. If they were removed on purpose, {_ALLOW}."),
    "other-unit": (
        "the unit of {count} is missing, or does not convert to that of {base}",
        f"If that is meant, {_ALLOW}.",
    ),
    "new": (
        "there is no baseline for {count}",
        "Add results of {base} first, or let them through with --allow-missing-baseline.",
    ),
    "few-runs": ("{count} got much worse, but {base} has too few runs to be sure", "Add runs of {base}."),
    "base-changed": (
        "the last run of {base} was much better than this one in {count}, and no other bears it out yet",
        "Bring the branch up to date, or add runs of {base}.",
    ),
}


def doubt_about(run: JudgedRun, allow_new: bool, allowed: Sequence[str]) -> Doubt | None:
    """The first thing in the way. A noisy benchmark is none, unless there is no other to go by."""
    if run.failure:
        return Doubt(f"the benchmarks did not finish ({run.failure})", "Mend that, and run them again.")
    counting = [one for one in run.judgements if not (one.reason and matches(one.metric, allowed))]
    for reason, (cause, remedy) in _DOUBTS.items():
        if (count := sum(one.reason == reason for one in counting)) and not (reason == "new" and allow_new):
            words = {"count": counted(count, "benchmark"), "base": run.base}
            return Doubt(cause.format(**words), remedy.format(**words))
    compared = [one for one in counting if one.baseline]
    varying = [one for one in compared if one.unit or (one.baseline and one.baseline.deviation)]
    speeds = [one for one in varying if is_speed(one.unit)] or compared  # a bare number that never varies is no time
    if not run.judgements:
        return Doubt("the last run has no benchmarks", "Check that they ran.")
    if speeds and all(one.reason == "noise" for one in speeds) and not _rules_out_much(speeds, run.margin):
        remedy = f"Add runs of {run.base}, give several runs of this revision, or accept a wider --margin."
        return Doubt(f"no benchmark is steady enough to show a change of {run.margin * 100:g}%", remedy)
    return None


def _rules_out_much(noisy: Sequence[Judgement], margin: float) -> bool:
    """Whether they are only a little too noisy, as on a shared runner, and none looks worse by the margin."""
    reaches = [one.baseline.detectable for one in noisy if one.baseline and one.baseline.detectable is not None]
    rises = [(-1 if one.higher_is_better else 1) * (one.relative or 0) for one in noisy]
    return bool(reaches) and min(reaches) <= _MUCH * margin and max(rises) < margin
