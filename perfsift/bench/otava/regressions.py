"""`otava regressions`, as in Hunter and Otava up to 0.7: is the latest stable segment worse than an earlier one?"""

from dataclasses import replace

import numpy as np

from perfsift.bench.detectors.hunter import compare
from perfsift.bench.otava.changes import Change, Findings, History, find_changes
from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.selection import Selection
from perfsift.bench.otava.settings import Settings
from perfsift.bench.otava.sources import load
from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.model import Floats
from perfsift.core.units import DAY
from perfsift.detect.interface import Detector

_LEAD_IN = 30 * DAY  # the baseline's segment may begin before the point that names it


def worsened(
    test: Definition, selection: Selection, settings: Settings, detector: Detector, max_pvalue: float
) -> tuple[list[Change], History]:
    """Return the significant regressions, and the runs that were examined: the base's, then the branch's last."""
    start, _ = selection.span()
    undated = replace(selection, since_commit=None, since_version=None, since=None)
    wide = undated if test.type in ("json", "histostat") else replace(undated, since=start - _LEAD_IN)
    base = find_changes(load(test, replace(wide, branch=None, last=None), settings), detector)
    target = find_changes(load(test, wide, settings), detector) if selection.branch else base
    if not base.history.times or not target.history.times:
        raise TooLittleDataError("there are no runs to compare", "Check --since and --branch.")
    anchor = _baseline_run(base.history, selection, start)
    changes = []
    for metric in (name for name in base.history.values if name in target.history.values):
        before, after = _segment_at(base, metric, anchor), _segment_at(target, metric, len(target.history.times))
        if len(before) and len(after):
            sides = compare(np.concatenate([before, after]), 0, len(before), len(before) + len(after))
            changes.append(Change(metric, base.history.directions[metric], sides))
    seen = _joined(base.history, target.history) if selection.branch else base.history
    return [change for change in changes if change.is_regression and change.sides.p_value < max_pvalue], seen


def _joined(base: History, branch: History) -> History:
    values = {name: np.append(column, branch.values.get(name, [np.nan])[-1]) for name, column in base.values.items()}
    return History([*base.times, branch.times[-1]], values, base.directions, {})


def _baseline_run(history: History, selection: Selection, start: float) -> int:
    """Return the index of the run that --since, --since-commit or --since-version names."""
    for name, wanted in (("version", selection.since_version), ("commit", selection.since_commit)):
        if wanted:
            if not (
                rows := [row for row, value in enumerate(history.attributes.get(name, ())) if str(value) == wanted]
            ):
                raise InputError(f"no run has the {name} {wanted}", f"Check it, and that `{name}` is an attribute.")
            return rows[-1]
    return next((row for row, time in enumerate(history.times) if time >= start), len(history.times))


def _segment_at(findings: Findings, metric: str, index: int) -> Floats:
    """Return the finite values between the changes on either side of a run."""
    cuts = [change.sides.index for change in findings.changes if change.metric == metric]
    start, end = (
        max((cut for cut in cuts if cut <= index), default=0),
        min((cut for cut in cuts if cut > index), default=None),
    )
    values = findings.history.values[metric][start:end]
    return values[np.isfinite(values)]
