import numpy as np
import pytest
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.core.counted import CountedStacks
from perfsift.core.prefix_tree import PrefixTree
from perfsift.detect.calltree.call_totals import CallTotals
from perfsift.detect.calltree.renamed import find_renamed
from perfsift.store.layout import hashes


def renames(counts):
    """`counts` has the samples before and after of each folded stack."""
    counts = counts | {"main;idle": (1000, 1000)}
    tree, rows = PrefixTree.joined([StackTable.of([tuple(stack.split(";")) for stack in counts])])
    ids, samples = hashes(tree.frames), sparse.csr_array(np.array([*counts.values()], float)[np.argsort(rows)])
    calls = CallTotals.of(CountedStacks(tree, ids, samples), samples)
    return {pair.old: pair.new for pair in find_renamed(calls, dict(zip(ids.tolist(), tree.frames, strict=True)))}


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ({"main;old;read": (100, 0), "main;new;read": (0, 110)}, {"old": "new"}),
        ({"main;A.f;A.g;read": (100, 0), "main;B.f;B.g;read": (0, 100)}, {"A.f": "B.f", "A.g": "B.g"}),
        ({"main;a": (30, 0), "main;b": (50, 0), "main;c": (0, 52), "main;d": (0, 29)}, {"a": "d", "b": "c"}),
        ({"main;old;read": (100, 0), "main;new;write": (0, 100)}, {}),
        ({"main;A.run;old": (99, 0), "main;B.run;new": (0, 99), "main;A.run": (9, 9), "main;B.run": (9, 9)}, {}),
        ({"main;old": (100, 0), "main;new": (0, 400)}, {}),
        ({"main;old": (3, 0), "main;new": (0, 3)}, {}),
        ({"main;[endpoint=/a];read": (100, 0), "main;[endpoint=/b];read": (0, 100)}, {}),
    ],
    ids=["function", "class", "siblings", "other work", "other caller", "other cost", "too rare", "endpoint"],
)
def test_a_rename_keeps_the_callers_the_callees_and_the_cost(counts, expected):
    assert renames(counts) == expected
