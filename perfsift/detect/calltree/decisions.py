"""The last word on a traced rise: is it large enough, is there no innocent reading, and is it more than chance?"""

from collections.abc import Sequence

import numpy as np

from perfsift.config import Scan
from perfsift.core.findings import LEAST_SUPPORT, Candidate, Verdict
from perfsift.core.units import format_share

_STARTS_TRIED = 3  # the best of many starts is about as good as the best of this many independent ones
_EDITED_WEIGHT = 0.75
_LEAST_EDITED = 20


def judge_threshold(candidate: Candidate, scan: Scan) -> Verdict:
    least = scan.least_change_at(candidate.before)
    keep = candidate.size >= least
    reason = f"{format_share(candidate.size)} is {'over' if keep else 'under'} the threshold of {format_share(least)}"
    return Verdict("threshold", keep, reason, {"size": candidate.size, "threshold": least})


def unless_caused(candidate: Candidate) -> Candidate:
    if candidate.unless_caused and candidate.support < LEAST_SUPPORT:
        return candidate.judged(candidate.unless_caused)
    return candidate


def control_false_discoveries(
    candidates: Sequence[Candidate], series: int, edited: int, rate: float
) -> list[Candidate]:
    """Benjamini and Hochberg's procedure over all `series`, with weights (Genovese, Roeder and Wasserman, 2006).

    Most of the weight goes to the `edited` series, which a change has touched, and the rest to all alike.
    """
    series = max(series, len(candidates), 1)
    weights = np.array(
        [1 - _EDITED_WEIGHT + _EDITED_WEIGHT * one.support * series / max(edited, _LEAST_EDITED) for one in candidates]
    )
    weighted = np.array([one.p_value for one in candidates]) * _STARTS_TRIED / weights
    order = np.argsort(weighted, kind="stable")
    rates = np.empty(len(order))
    rates[order] = np.minimum.accumulate((weighted[order] * series / np.arange(1, len(order) + 1))[::-1])[::-1]
    judged = []
    for candidate, least_rate in zip(candidates, np.minimum(rates, 1).tolist(), strict=True):
        keep = least_rate <= rate
        reason = f"among {series:,} series, chance {'does not explain' if keep else 'could explain'} it"
        evidence = {"p_value": candidate.p_value, "q_value": least_rate}
        judged.append(candidate.judged(Verdict("significance", keep, reason, evidence)))
    return judged
