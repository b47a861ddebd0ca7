"""`diff` of stored samples whose requests are counted. It is a release's check without the warm-up."""

import math
from collections.abc import Sequence
from dataclasses import replace

from perfsift.config import Service
from perfsift.core.requests import service_frame
from perfsift.detect.diff.two_sides import Side
from perfsift.detect.release.suspects import Code
from perfsift.detect.release.verdict import Judgement, Rules
from perfsift.report.differences import Compared, Comparison, Entry
from perfsift.scan.releases.checking import judge_counted
from perfsift.scan.releases.reading import Files
from perfsift.store.selecting import Sender

_MATTERS = 0.05  # of the CPU: a comparison that could miss such a rise is inconclusive


def compare_counted(
    files: Files, sides: Sequence[Sequence[Sender]], service: Service, code: Code, threshold: float, whole: bool
) -> Judgement | None:
    """Return None where the requests are not counted. Without `whole`, an even change of everything is ignored."""
    even_margin = service.check.even_margin if whole else math.inf
    rules = Rules(service_frame(files.cost.service), threshold, max(threshold, _MATTERS), even_margin)
    return judge_counted(files, sides, code, rules)


def as_comparison(
    names: tuple[str, str], sides: Sequence[Side], judgement: Judgement, service: Service, threshold: float
) -> Comparison:
    before, after = (Compared(name, side.samples, side.counts) for name, side in zip(names, sides, strict=True))
    entries = [
        replace(Entry.of(found), cost=found.cost and service.priced(found.cost, found.size))
        for found in judgement.differences
    ]
    problem = judgement.reason + ". Compare longer spans" * bool(judgement.reason and ". " not in judgement.reason)
    smallest = judgement.smallest or (0, 0)
    return Comparison(
        before, after, threshold, problem, entries, smallest[0], smallest[1], after.samples / before.samples
    )
