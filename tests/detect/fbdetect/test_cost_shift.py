"""The cost domains of FBDetect §5.4: `gainer` takes a tenth of a percent from code in the same domain."""

import numpy as np
import pytest
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate
from perfsift.core.model import Change, Edit
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.traffic import plain_traffic
from perfsift.detect.fbdetect.cost_shift import judge_cost_shift

GAINER, GIVER, METHOD = "gain (a.py)", "give (b.py)", "Cart.gain (a.py)"
COMMIT = Change("c" * 40, "commit", "Move it", 0)


def judge(bench, gainer_stack, giver_stack, given=100, edited=(), declared=None):
    stacks = StackTable.of([("main", *gainer_stack), ("main", *giver_stack), ("main", "rest")])
    after = bench.between(1450)
    rows = [200 + 100 * after, 300 - given * after]
    counts = sparse.csc_array(np.array([*rows, bench.bins.totals - sum(rows)]))
    tree = CallTree(
        stacks, counts, plain_traffic(stacks, bench.bins), bench.windows, np.ones(len(stacks.frames), bool), False
    )
    touches = [Touch(COMMIT, Edit("", "", "changed"), frame) for frame in edited]
    candidate, domains = Candidate(gainer_stack[-1], 0, 0, 0.002, 0.003), Domains(stacks.frames, declared or {})
    return judge_cost_shift(candidate, tree, tree.contrast(after == 0, after == 1), touches, domains)


@pytest.mark.parametrize(
    ("gainer", "giver", "details", "domain"),
    [
        (("caller", GAINER), ("caller", GIVER), {}, "its callers"),
        ((METHOD,), ("Cart.give (a.py)",), {}, "the class Cart"),
        (("[endpoint=/cart/add]",), ("[endpoint=/cart/put]",), {}, "the labels [endpoint=/cart/*]"),
        (("[job=mail.send]", GAINER), ("[job=mail.draft]", GIVER), {}, "the labels [job=mail.*]"),
        ((GAINER,), (GIVER,), {"edited": [GAINER, GIVER]}, "the subroutines of commit cccccccccc"),
        ((GAINER,), (GIVER,), {"declared": {"codecs": ["gain", "b.py"]}}, "the domain codecs"),
    ],
)
def test_a_domain_that_kept_its_total_makes_a_rise_a_shift(bench, gainer, giver, details, domain):
    assert judge(bench, gainer, giver, **details).reason == f"the total of {domain} stayed the same"
    assert judge(bench, gainer, giver, given=0, **details).keep


def test_a_fall_in_unrelated_code_excuses_nothing(bench):
    assert judge(bench, (GAINER,), (GIVER,)).keep
