import numpy as np
import pytest
from scipy.stats import false_discovery_control

from perfsift.config import Service
from perfsift.core.causes import Cause
from perfsift.core.findings import Candidate
from perfsift.detect.calltree.decisions import control_false_discoveries, judge_threshold


def candidate(p_value=1.0, support=0.0):
    causes = (Cause("c", "commit", "", 1, support, "", 0),)
    return Candidate("f", 0, 0, 0.01, 0.011, p_value=p_value, causes=causes)


@pytest.mark.parametrize(
    ("settings", "keep"),
    [
        ({"threshold": "0.09%"}, True),
        ({"threshold": "0.11%"}, False),
        ({"relative_threshold": "9%"}, True),
        ({"relative_threshold": "11%"}, False),
        ({"threshold": "0.09%", "relative_threshold": "11%"}, False),
    ],
)
def test_one_to_one_point_one_percent_is_a_tenth_absolute_and_ten_relative(settings, keep):
    [scan] = Service(scans=[{"name": "steps", **settings}]).scans
    assert judge_threshold(candidate(), scan).keep == keep


def test_without_edits_the_order_and_ratios_are_benjamini_and_hochbergs():
    p_values = np.array([3e-7, 1e-8, 2e-6, 4e-7])
    judged = control_false_discoveries([candidate(p) for p in p_values], 1000, 0, 0.05)
    ratios = [one.verdicts[0].evidence["q_value"] for one in judged] / false_discovery_control([*p_values, *[1] * 996])[
        :4
    ]
    assert ratios == pytest.approx(ratios[0])
    assert ratios[0] >= 1


def test_a_rise_that_a_commit_accounts_for_needs_less_evidence():
    alone, edited = (control_false_discoveries([candidate(1e-5, support)], 10_000, 30, 0.01)[0] for support in (0, 1))
    assert (alone.standing, edited.standing) == (False, True)
