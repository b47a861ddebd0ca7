"""Every operation on a prefix tree gives what plain loops over its stacks do."""

import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.calls import StackTable
from perfsift.core.number_lists import lifted
from perfsift.core.prefix_tree import PrefixTree

STACKS = st.lists(st.lists(st.sampled_from("abc"), min_size=1, max_size=7).map(tuple), min_size=1, max_size=25)
SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@SEEDED
@given(STACKS, STACKS)
def test_joined_tables_have_each_stack_and_each_path_once(some, others):
    tree, row_of = PrefixTree.joined([StackTable.of(some), StackTable.of(others)])
    assert [tree[row] for row in row_of] == some + others
    assert sorted(tree) == sorted({*some, *others})
    assert len(tree.added) == len({stack[:depth] for stack in tree for depth in range(1, len(stack) + 1)})
    assert list(tree.take(np.arange(1, len(tree), 2))) == list(tree)[1::2]


@SEEDED
@given(STACKS, st.booleans())
def test_sums_and_calls_in_any_order_of_the_stacks(stacks, is_sorted):
    tree = PrefixTree.of(StackTable.of(stacks := sorted(stacks) if is_sorted else stacks))
    is_a = (np.array(tree.frames) == "a")[tree.added]
    assert (list(tree), tree.sums(is_a.astype(int)).tolist()) == (stacks, [stack.count("a") for stack in stacks])
    for nodes, choose in ((tree.shallowest(is_a), min), (tree.deepest(is_a), max)):
        ends = [[at + 1 for at, frame in enumerate(stack) if frame == "a"] for stack in stacks]
        paths = [stack[: choose(own)] for stack, own in zip(stacks, ends, strict=True) if own]
        assert list(tree.paths_to(nodes[nodes >= 0])) == paths

    def outermost_call(stack, frame):
        return frame, (None, *stack)[stack.index(frame)]

    calls, names, found = tree.calls(), [*tree.frames, None], Counter()
    named = [(names[callee], names[caller]) for callee, caller in zip(calls.callees, calls.callers, strict=True)]
    for node, call in zip(calls.nodes, calls.call_at, strict=True):
        found.update((named[call], row) for row in range(tree.stack_at[node], tree.end_at[node]))
    assert found == {(outermost_call(stack, frame), row): 1 for row, stack in enumerate(stacks) for frame in stack}
    assert [named[call] for call in calls.of_leaf] == [outermost_call(stack, stack[-1]) for stack in stacks]


@SEEDED
@given(st.lists(st.lists(st.integers(0, 10**18 - 1), min_size=1), min_size=1), st.sampled_from([",", ", "]))
def test_lists_of_numbers_are_read_as_a_parser_reads_them(lists, comma):
    lists = [[7] * 1001, *lists]
    text = json.dumps({"note": '"stacks":[[1]]', "stacks": lists, "next": [[1]]}, separators=(comma, ":"))
    rest, [(flat, offsets)] = lifted(text.encode(), ["stacks"])
    assert [own.tolist() for own in np.split(flat, offsets[1:-1])] == lists
    assert json.loads(rest) == {"note": '"stacks":[[1]]', "stacks": [], "stacks#": 0, "next": [[1]]}


@pytest.mark.parametrize("odd", ["1[2", "1]2", "1],2", "1,[2", "1],[[2", "1],[],[2", "1][2", "1],[", "1 2", "1,,2"])
def test_what_is_no_plain_list_of_lists_is_left_to_the_parser(odd):
    text = f'{{"stacks":[[{"7,8],[" * 400}{odd}]]}}'.encode()
    assert lifted(text, ["stacks"]) == (text, [])
