from dataclasses import replace

import numpy as np
import pytest

from perfsift.core.causes import Onset
from perfsift.core.findings import Candidate, Growth, Trace
from perfsift.core.model import Change, Edit
from perfsift.rootcause.factors import gcpu_share, text_similarity, timing_correlation
from perfsift.rootcause.matching import find_touches, in_repository
from perfsift.rootcause.ranking import rank_by_evidence, rank_by_factors

T = 600_000
VIEW, TOTAL = "view (shop/views.py)", "Cart.total_price (shop/cart.py)"
TIMES = T + 600 * np.arange(-20, 20)
RISE = Candidate(
    *(TOTAL, T, T, 0.01, 0.02, "own"),
    onset=Onset(TIMES, np.exp(-np.abs(TIMES - T) / 600), 600),
    trace=Trace(tuple(TIMES), tuple(0.01 + 0.01 * (TIMES >= T))),
    growth=(Growth((VIEW, TOTAL), 0.01, 0.02),),
)


def commit(id, name="Cart.total_price", file="src/shop/cart.py", line="x = 1", time=T, title="Tidy up", deployed=True):
    return Change(id, "commit", title, time, deployed, files=(file,), edits=(Edit(name, file, "changed", (line,)),))


def ranked(*changes, rank=rank_by_evidence):
    return [cause.id for cause in rank(RISE, changes, find_touches(changes, [VIEW, TOTAL])).causes]


def test_table_2_of_the_paper_gives_80_percent():
    rows = [("ABC", 0.01, 0.02), ("BEF", 0.02, 0.03), ("DBC", 0.02, 0.02), ("BED", 0.04, 0.06), ("GBD", 0, 0.01)]
    assert gcpu_share([Growth(tuple(stack), *shares) for stack, *shares in rows], {"A", "E"}) == pytest.approx(0.8)


def test_text_and_timing_are_measured():
    about, other = (Change("", "config", title, T) for title in ("Loosen limits for totalPrice", "Rotate the logs"))
    similar, unrelated = text_similarity(TOTAL, [about, other])
    assert similar > 0.3 > unrelated == 0
    assert timing_correlation(RISE.trace, about) == pytest.approx(1)
    assert timing_correlation(RISE.trace, commit("", time=T - 9000)) < 0.5


@pytest.mark.parametrize(
    "decoy",
    [
        commit("caller", "view", "src/shop/views.py"),
        commit("earlier", time=T - 7200),
        commit("later", time=T + 7200),
        commit("namesake", file="src/billing/cart.py"),
        commit("talk", "other", title="Make Cart.total_price slow"),
        Change("test", "commit", "Test Cart.total_price", T),
    ],
    ids=lambda decoy: decoy.id,
)
def test_the_edit_of_the_subroutine_comes_first(decoy):
    assert ranked(decoy, commit("guilty"))[0] == "guilty"


def test_a_file_that_was_moved_and_moved_back_ranks_far_below_the_edit():
    def move(id, old, new):
        lines = ("def total_price(self):", "return 1")
        edits = Edit("Cart.total_price", old, "removed", (), lines), Edit("Cart.total_price", new, "added", lines)
        return Change(id, "commit", "Tidy up", T, files=(old, new), edits=edits)

    changes = [
        move("away", "shop/cart.py", "shop/bag.py"),
        move("back", "shop/bag.py", "shop/cart.py"),
        commit("guilty"),
    ]
    first, second, _ = rank_by_evidence(RISE, changes, find_touches(changes, [VIEW, TOTAL])).causes
    assert (first.id, first.score > 4 * second.score) == ("guilty", True)


def test_a_caller_that_adds_a_call_beats_one_that_does_not():
    callers = [
        commit(id, "view", "src/shop/views.py", line) for id, line in [("a", "x = 1"), ("b", "cart.total_price()")]
    ]
    assert ranked(*callers) == ["b", "a"]


def edited(id, added=(), removed=()):
    return replace(commit(id), edits=(Edit("Cart.total_price", "src/shop/cart.py", "changed", added, removed),))


def test_lines_that_a_later_commit_of_the_release_replaced_count_for_little():
    lines = ("rows = sorted(load(self.items), key=price)",)
    large, small = edited("large", lines), edited("small", ("total += tax(row)",))
    assert ranked(large, small)[0] == "large"
    assert ranked(large, small, edited("revert", (), lines))[0] == "small"
    assert ranked(large, small, edited("tidy", (lines[0].replace("rows", "items"),), lines))[0] == "large"


def test_taking_lines_out_and_putting_them_back_counts_for_little():
    lines = ("if rows:", "rows = sorted(load(self.items), key=price)")
    assert ranked(edited("out", (), lines), edited("small", ("tax(row)",)), edited("back", lines))[0] == "small"


def test_a_call_to_a_standard_module_is_known_by_its_helpers():
    rise = replace(RISE, growth=(Growth((VIEW, TOTAL, "_showwarnmsg (warnings.py)"), 0, 0.01),))
    changes = [edited("other", ("total = tax(row) + fee(row)",)), edited("warns", ("warnings.warn(text)",))]
    assert rank_by_evidence(rise, changes, find_touches(changes, [VIEW, TOTAL])).causes[0].id == "warns"


def test_dropping_a_guard_outweighs_adding_the_code_behind_it():
    first = edited("first", ("if self.is_stale:", *(f"refresh_{n}(items_{n}, rows_{n})" for n in range(20))))
    assert ranked(first, edited("other guard", (), ("if not rows:",)))[0] == "first"
    assert ranked(first, edited("unguard", (), ("if self.is_stale:",)))[0] == "unguard"


def test_a_config_change_is_known_by_its_words():
    titles = {"a": "Raise the limit for shipping price", "b": "Raise the limit for total price", "c": "Rotate logs"}
    assert ranked(*(Change(id, "config", title, T) for id, title in titles.items()))[0] == "b"


def test_without_deploys_the_last_commit_before_the_rise_comes_first():
    times = {"old": T - 20_000, "last": T - 4000, "after": T + 3000}
    assert ranked(*(commit(id, time=time, deployed=False) for id, time in times.items()))[0] == "last"


@pytest.mark.parametrize("rank", [rank_by_evidence, rank_by_factors])
def test_no_cause_is_named_on_weak_evidence(rank):
    assert ranked(commit("unrelated", "other"), rank=rank) == ranked(rank=rank) == []
    assert ranked(commit("unrelated", "other"), commit("guilty"), rank=rank) == ["guilty"]


def test_a_library_is_not_taken_for_a_file_of_the_repository():
    frames = [TOTAL, "decode (json/decoder.py)", "run (decoder.py)", "deflate (libz.so)"]
    assert in_repository(frames, ["src/shop/cart.py", "decoder.py"]).tolist() == [True, False, True, False]


def test_a_jvm_method_is_in_the_repository_that_has_its_class():
    own = ["com/shop/Cart.total", "com.shop.Cart$Item.<init>", "com/shop/Cart.lambda$total$0", "com/shop/TaxKt.due"]
    others = ["java/util/List.of", "org/other/Cart.total", "com.shop.Cart$$Lambda.run", "Cart::total", "[unknown]"]
    files = ["src/main/java/com/shop/Cart.java", "src/main/java/com/shop/List.java", "src/main/kotlin/com/shop/Tax.kt"]
    assert in_repository([*own, *others], files).tolist() == [True] * len(own) + [False] * len(others)
