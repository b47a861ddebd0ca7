"""How large a traced rise is: net of the cost that only moved, and as gCPU of the subroutine that is named."""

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
from perfsift.detect.series.prefilter import LEAST_SCORE
from perfsift.detect.series.segments import CUT_PENALTY
from perfsift.detect.series.shape import Rise
from perfsift.detect.series.windows import Series
from perfsift.stats.arrays import running
from perfsift.stats.noise import rise_score

_PLAUSIBLE = 0.01
_SAME_TIME = 0.9  # of the best step's fit: a roll-out is no clean step


def net_of_moved_cost(
    finding: Candidate, tree: CallTree, rise: Rise, contrast: Contrast, exchange: CostShift, scan: Scan
) -> Candidate:
    """The finding with only the net growth of an exchange, or rejected if there is none."""
    net = _Net(tree.series(exchange.rows), rise)
    if net.size > contrast.change[exchange.gainers].sum() + net.error:  # then nothing fell after all
        return finding
    givers = ", ".join(split_frame(giver)[0] for giver in exchange.givers[:3])
    evidence: dict[str, float | str] = {"gain": finding.size, "net": net.size, "error": net.error, "from": givers}
    grew = net.score >= LEAST_SCORE and shows_in_plain_share(tree, exchange.rows, rise, net.size)
    if not grew or not examine(net.series, scan).standing:
        return finding.judged(Verdict("cost-shift", False, f"its cost only moved there, from {givers}", evidence))
    finding = finding.judged(Verdict("cost-shift", True, f"it grew by more than moved there from {givers}", evidence))
    return replace(finding, before=finding.after - net.size, error=net.error, p_value=net.p_value)


def has_changed(tree: CallTree, rise: Rise, rows: Mask) -> bool:
    """Whether these stacks changed by more than their noise, and just when the rise came."""
    net, bins = _Net(tree.series(rows), rise), np.flatnonzero(rise.before | rise.after)
    if abs(net.score) < LEAST_SCORE:
        return False
    counts, exposure = running(net.series.sums[bins]), running(net.series.exposure[bins])
    scores = np.sign(net.score) * rise_score(counts, exposure, counts[-1] - counts, exposure[-1] - exposure)
    gains = np.maximum(scores, 0) ** 2 / net.dispersion
    starts = rise.onset.times[rise.onset.likelihood > _PLAUSIBLE]
    first, last = np.searchsorted(tree.windows.bins.times[bins], [starts[0], starts[-1]])
    then = gains[max(min(first, rise.before.sum()) - 1, 0) : max(last, rise.before.sum()) + 2].max()
    return bool(then > _SAME_TIME * gains.max() - CUT_PENALTY)


class _Net:
    def __init__(self, series: Series, rise: Rise) -> None:
        noise = Noise(series, series.windows.analysis, int(rise.after.sum()))
        self.series, self.dispersion = series, noise.dispersion(rise.after)
        self.size = series.level(rise.after) - series.level(rise.before)
        self.error = noise.error(rise.before, rise.after)
        self.score = noise.score(rise.before, rise.after)
        self.p_value = noise.p_value(rise.before, rise.after)


def sized(finding: Candidate, tree: CallTree, rise: Rise, contrast: Contrast, rows: Mask) -> Candidate:
    """`before` becomes the subroutine's gCPU, and `after` what that is with the growth, at the same traffic."""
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
        error=finding.error * size / finding.size,
        foreign=not tree.first_party[tree.stacks.number[finding.subroutine]],
        growth=tree.growth(rows, contrast, scale),
    )
