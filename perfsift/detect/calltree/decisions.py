"""The last filters on a rise: the size threshold, objections that only a cause can lift, and false discoveries."""

from collections.abc import Sequence

import numpy as np

from perfsift.config import Scan
from perfsift.core.causes import LEAST_SUPPORT
from perfsift.core.findings import NINETY_FIVE, Candidate, Verdict, each
from perfsift.core.units import format_share
from perfsift.detect.tuning import TUNING


def judge_threshold(candidate: Candidate, scan: Scan) -> Verdict:
    """Return the verdict on whether a rise reaches the scan's threshold, absolute and relative."""
    least = scan.least_change_at(candidate.before)
    keep = candidate.size >= least
    reason = f"{format_share(candidate.size)} is {'over' if keep else 'under'} the threshold of {format_share(least)}"
    return Verdict("threshold", keep, reason, {"size": candidate.size, "threshold": least})


def unless_vague(candidate: Candidate) -> Candidate:
    """Return the candidate, rejected if the confidence interval that a report would show for it includes zero."""
    if abs(candidate.size) > NINETY_FIVE * candidate.error:
        return candidate
    evidence = {"size": candidate.size, "error": candidate.error}
    return candidate.judged(Verdict("significance", False, "its size is too uncertain to be told from zero", evidence))


def unless_caused(candidate: Candidate) -> Candidate:
    """Return the candidate, rejected if an earlier stage raised an objection and no likely cause has been found.

    An objection is a harmless reading that the samples cannot rule out, such as more traffic.
    """
    if candidate.unless_caused and candidate.support < LEAST_SUPPORT:
        return candidate.judged(candidate.unless_caused)
    return candidate


def control_false_discoveries(
    candidates: Sequence[Candidate], series: int, edited: int, rate: float
) -> list[Candidate]:
    """Return the candidates, each with a verdict that holds the false discovery rate to `rate`.

    It is Benjamini and Hochberg's procedure over all `series`, with weighted p-values (Genovese, Roeder and Wasserman,
    2006). Most of the weight goes to the `edited` series, so a rise with a likely cause needs less evidence. Each
    p-value is first multiplied by `starts_tried`, since its change point was the best of many.
    Last comes `unless_vague`.
    """
    series = max(series, len(candidates), 1)
    weights = np.array(
        [
            1
            - TUNING.discoveries.edited_weight
            + TUNING.discoveries.edited_weight
            * candidate.support
            * series
            / max(edited, TUNING.discoveries.least_edited)
            for candidate in candidates
        ]
    )
    weighted = np.array([candidate.p_value for candidate in candidates]) * TUNING.discoveries.starts_tried / weights
    order = np.argsort(weighted, kind="stable")
    q_values = np.empty(len(order))
    q_values[order] = np.minimum.accumulate((weighted[order] * series / np.arange(1, len(order) + 1))[::-1])[::-1]
    judged = []
    for candidate, q_value in zip(candidates, np.minimum(q_values, 1).tolist(), strict=True):
        keep = q_value <= rate
        reason = (
            f"it {'is too large to be' if keep else 'could be'} random noise, given that {series:,} series were tested"
        )
        evidence = {"p_value": candidate.p_value, "q_value": q_value}
        judged.append(candidate.judged(Verdict("significance", keep, reason, evidence)))
    return each(judged, unless_vague)
