"""Measures an attributed rise: net of the cost that only moved, and as the reported subroutine's gCPU."""

from dataclasses import replace

import numpy as np

from perfsift.config import Scan
from perfsift.core.findings import Candidate, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.model import Mask
from perfsift.detect.calltree.call_tree import CallTree, Contrast
from perfsift.detect.calltree.moved_cost import CostShift
from perfsift.detect.calltree.traffic_shifts import shows_in_plain_share
from perfsift.detect.series.examine import examine
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.shape import Rise
from perfsift.detect.series.windows import Series
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import running
from perfsift.stats.noise import rise_score


def net_of_moved_cost(
    finding: Candidate, tree: CallTree, rise: Rise, contrast: Contrast, shift: CostShift, scan: Scan
) -> Candidate:
    """Return the finding resized to the net growth of both sides of a cost shift, with a verdict.

    It is rejected unless their summed series shows a significant, lasting rise. It is returned as it is if that sum
    grew by more than the gaining side did, since then nothing fell.
    """
    net = _LevelChange(tree.series(shift.rows), rise)
    if net.size > contrast.change[shift.gainers].sum() + net.error:  # then nothing fell after all
        return finding
    sources = ", ".join(split_frame(source)[0] for source in shift.sources[:3])
    evidence: dict[str, float | str] = {"gain": finding.size, "net": net.size, "error": net.error, "from": sources}
    grew = net.score >= TUNING.series.least_score and shows_in_plain_share(tree, shift.rows, rise, net.size)
    if not grew or not examine(net.series, scan).standing:
        return finding.judged(
            Verdict(
                "cost-shift", False, f"its cost only moved there from {sources}, and their total did not grow", evidence
            )
        )
    finding = finding.judged(
        Verdict("cost-shift", True, f"some cost moved here from {sources}, but their total grew too", evidence)
    )
    return replace(finding, before=finding.after - net.size, error=net.error, p_value=net.p_value)


def judge_collector(finding: Candidate) -> Verdict:
    """Return the verdict on a rise of garbage collection, whose cost differs between processes of one program."""
    if finding.after > finding.before * np.exp(TUNING.series.least_score * TUNING.releases.collector_spread):
        return Verdict("cost-shift", True, "it is garbage collection, which grew over all the code that it interrupts")
    return Verdict("cost-shift", False, "it is garbage collection, which varies this much from one start to the next")


def changed_at_onset(tree: CallTree, rise: Rise, rows: Mask) -> bool:
    """Return whether a stack set rose or fell significantly, and did so when `rise` began.

    The timing is a likelihood-ratio scan for one step: a step at the start of the rise must fit nearly as well as the
    best step anywhere.
    """
    net, bins = _LevelChange(tree.series(rows), rise), np.flatnonzero(rise.before | rise.after)
    if abs(net.score) < TUNING.series.least_score:
        return False
    counts, exposure = running(net.series.sums[bins]), running(net.series.exposure[bins])
    scores = np.sign(net.score) * rise_score(counts, exposure, counts[-1] - counts, exposure[-1] - exposure)
    gains = np.maximum(scores, 0) ** 2 / net.dispersion
    starts = rise.onset.times[rise.onset.likelihood > TUNING.moves.plausible]
    first, last = np.searchsorted(tree.windows.bins.times[bins], [starts[0], starts[-1]])
    then = gains[max(min(first, rise.before.sum()) - 1, 0) : max(last, rise.before.sum()) + 2].max()
    return bool(then > TUNING.moves.same_time * gains.max() - TUNING.series.cut_penalty)


class _LevelChange:
    """The change in a series' level across a rise: its size, standard error, z-score and p-value."""

    def __init__(self, series: Series, rise: Rise) -> None:
        noise = Noise(series, series.windows.analysis, int(rise.after.sum()))
        self.series, self.dispersion = series, noise.dispersion(rise.after)
        self.size = series.level(rise.after) - series.level(rise.before)
        self.error = noise.error(rise.before, rise.after)
        self.score = noise.score(rise.before, rise.after)
        self.p_value = noise.p_value(rise.before, rise.after)


def with_gcpu(finding: Candidate, tree: CallTree, rise: Rise, contrast: Contrast, rows: Mask) -> Candidate:
    """Return the finding with the figures that a report shows, and the stacks that grew.

    Until here its levels are those of `rows` against their entry points' traffic. Now `before` is the whole
    subroutine's inclusive gCPU, counting any cost that moved in, and `after` is that plus the growth, at the same
    traffic.
    """
    inside = tree.containing(tree.stacks.number[finding.subroutine])
    moved_in = contrast.change[rows & inside].sum() - finding.size if finding.moved else 0
    scale = float(tree.whole_without(rows)[rise.before].sum() / tree.windows.bins.totals[rise.before].sum())
    level = tree.series(inside & rows).level(rise.before) + contrast.before[inside & ~rows].sum()
    before = min(scale * float(level + max(moved_in, 0)), 1)
    own_before, added = scale * finding.before, scale * finding.size
    # The whole grows too, which shrinks every share; the subroutine's other parts are held at theirs.
    size = added * (1 - min(own_before, 1)) / (1 + added)
    return replace(
        finding,
        before=min(before, 1 - size),
        after=min(before + size, 1),
        dilution=added / size if size > 0 else 1,
        error=finding.error * size / finding.size,
        foreign=not tree.first_party[tree.stacks.number[finding.subroutine]],
        growth=tree.growth(rows, contrast, scale),
    )
