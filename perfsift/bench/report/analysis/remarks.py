"""What `analyze` has to say beside its alerts."""

from perfsift.bench.analysis.records import AnalysisReport
from perfsift.core.units import counted
from perfsift.report.titles import run_name, unjudged
from perfsift.report.words import relative_change

_MOST_UNJUDGED = 10


def remarks(report: AnalysisReport) -> list[str]:
    """A sentence for each series that drifts or has times of 0, and for the first few that could not be judged."""
    drifts = [
        f"{one.series.metric} in {one.series.source}: no step, but it has drifted by "
        f"{relative_change(drift.before, drift.after, one.series.unit)} ({drift.word}) "
        f"since {'the first run' if drift.point.index == 0 else run_name(one.series, drift.point.index)}."
        for one in report.analyses
        if (drift := one.drift)
    ]
    zeros = [
        f"{one.series.metric} in {one.series.source}: left out {counted(one.zeros, 'run')} with a time of 0 or less."
        for one in report.analyses
        if one.zeros
    ]
    problems = unjudged(report)
    if (more := len(problems) - _MOST_UNJUDGED) > 0:
        problems[_MOST_UNJUDGED:] = [f"{more:,} more series could not be judged. --format json lists them all."]
    return drifts + zeros + problems
