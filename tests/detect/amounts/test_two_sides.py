import numpy as np

from perfsift.core import waits
from perfsift.detect.amounts.two_sides import compare_usage
from perfsift.detect.amounts.usage import Usage

QUERY, RARE = "query (shop.py)", "refresh (shop.py)"


def test_a_function_that_seldom_waits_cannot_hide_a_large_rise():
    amounts = np.zeros((2, 8))
    amounts[0], amounts[1, 1] = 5e6, 2_000
    stacks = [(QUERY, waits.IO), (RARE, waits.LOCK)]
    usage = Usage("wait", stacks, {QUERY, RARE}, amounts, 60 * np.arange(8), np.full(8, 60.0))
    compared = compare_usage(usage, np.arange(8) >= 4, 240)
    assert (compared.slower, compared.faster) == ([], [])
    assert 0.05 < compared.unseen < 0.5
