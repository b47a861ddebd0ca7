"""FBDetect's detectors in the paper's order (§5.1), on each subroutine's plain gCPU."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.config import Scan
from perfsift.core.causes import Onset, Touch
from perfsift.core.findings import Candidate
from perfsift.core.model import Floats, SeriesBlock
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.decisions import judge_threshold
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import edits_at_onset
from perfsift.detect.fbdetect.cost_shift import judge_cost_shift
from perfsift.detect.fbdetect.long_term import find_creep
from perfsift.detect.fbdetect.went_away import judge_went_away
from perfsift.detect.screening import Screened, by_subroutine
from perfsift.detect.series.seasonality import judge_seasonality
from perfsift.detect.series.sensitivity import smallest_rise
from perfsift.detect.series.windows import Series, Windows
from perfsift.stats.arrays import running
from perfsift.stats.steps import likelihood_ratio_test, locate_rise

SIGNIFICANCE = 0.01


def screen(block: SeriesBlock, windows: Windows, scan: Scan) -> Screened:
    """Return the rises in a block's inclusive series, by the long-term or the short-term path as the scan says."""
    firsts, adding = by_subroutine(block)
    names, counts = [block.subroutines[first] for first in firsts], (adding @ block.inclusive).astype(float)
    find = _creeps if scan.kind == "long-term" else _steps
    return Screened(find(names, counts, windows, scan), len(names), len(names), _smallest(counts, windows, scan))


def _smallest(counts: Floats, windows: Windows, scan: Scan) -> Floats:
    """Return two columns with a row for each series: its minimum detectable rise, and the scan's threshold for it."""
    history, middle = (counts / windows.bins.totals)[:, : windows.analysis], (windows.analysis + windows.extended) // 2
    error = history.std(axis=1) * np.sqrt(1 / middle + 1 / max(windows.end - middle, 1))
    least = [scan.least_change_at(level) for level in history.mean(axis=1).tolist()]
    return np.column_stack([smallest_rise(error, windows.bins.totals[middle:].sum()), least])


def _steps(names: Sequence[str], counts: Floats, windows: Windows, scan: Scan) -> list[Candidate]:
    """Return the step changes in the analysis window, each with its verdicts: the short-term path (§5.2).

    CUSUM with EM places the change, and a likelihood-ratio test must confirm it. The went-away, seasonality and
    threshold filters follow.
    """
    values = counts / windows.bins.totals
    # One bin past each end, so that a change outside the analysis window is not taken for one at its edge.
    last = min(windows.extended, windows.end - 1)
    changes = locate_rise(running(values), running(np.ones_like(values)), windows.analysis - 1, last)
    before, after, p_values = likelihood_ratio_test(values, changes)
    inside = (changes >= windows.analysis) & (changes < windows.extended)
    candidates = []
    for row in np.flatnonzero(inside & (after > before) & (p_values < SIGNIFICANCE)).tolist():
        series, change = Series(counts[row], windows.bins.totals, windows), int(changes[row])
        candidate = _candidate(names[row], series, change, change, before[row], after[row])
        candidate = replace(candidate, p_value=float(p_values[row]))
        if scan.uses("went-away"):
            candidate = candidate.judged(judge_went_away(series, change))
        if candidate.standing and scan.uses("seasonality"):
            candidate = candidate.judged(judge_seasonality(series, change))
        candidates.append(candidate.judged(judge_threshold(candidate, scan)) if candidate.standing else candidate)
    return candidates


def _creeps(names: Sequence[str], counts: Floats, windows: Windows, scan: Scan) -> list[Candidate]:
    """Return the series whose trend rose by the threshold or more: the long-term path (§5.3)."""
    candidates = []
    for name, row in zip(names, counts, strict=True):
        series = Series(row, windows.bins.totals, windows)
        middle = (windows.analysis + windows.end) // 2
        if series.level(slice(middle, None)) - series.level(slice(windows.analysis)) < scan.least_change / 4:
            continue  # not worth a decomposition
        creep = find_creep(series)
        settled = windows.end if creep.gradual else creep.start
        candidate = _candidate(name, series, creep.start, settled, creep.baseline, creep.current)
        if candidate.size > 0 and (verdict := judge_threshold(candidate, scan)).keep:
            candidates.append(candidate.judged(verdict))
    return candidates


def _candidate(name: str, series: Series, start: int, settled: int, before: float, after: float) -> Candidate:
    """Return the candidate for a rise from bin `start` to bin `settled`. Its start is uncertain by two bins."""
    windows = series.windows
    times = windows.bins.times[max(start - 2, 0) : start + 3]
    error = np.std(series.values[:start]) * np.sqrt(1 / start + 1 / (windows.end - start))
    return Candidate(
        name,
        windows.time(start),
        windows.time(settled),
        float(before),
        float(after),
        error=float(error),
        onset=Onset(times, np.ones(len(times)), windows.bins.width),
        trace=windows.trace(series.values),
    )


def with_stacks(
    candidate: Candidate, tree: CallTree, touches: Sequence[Touch], domains: Domains, scan: Scan
) -> Candidate:
    """Return the candidate with the stacks that grew, and with the cost-shift detector's verdict (§5.4)."""
    after = tree.windows.bins.times >= candidate.started
    contrast = tree.contrast(~after, after)
    candidate = replace(candidate, growth=tree.growth(tree.stacks_of(candidate), contrast))
    if not scan.uses("cost-shift") or candidate.onset is None:
        return candidate
    released = [touch for touch, _ in edits_at_onset(touches, candidate.onset)]
    return candidate.judged(judge_cost_shift(candidate, tree, contrast, released, domains))
