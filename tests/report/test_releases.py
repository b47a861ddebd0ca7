from pathlib import Path

import pytest

from perfsift.core.costs import Cost
from perfsift.core.releases import ReleaseCheck, ReleaseDifference
from perfsift.report.differences import Compared, Comparison, all_clear
from perfsift.report.releases import change_of, check_markdown, gist


@pytest.mark.parametrize(
    ("type", "whole"), [("cpu", "the CPU"), ("wait", "the waiting"), ("heap", "the memory in use")]
)
def test_a_share_is_of_the_type_that_was_checked(type, whole):
    check = ReleaseCheck(service="shop", revision="v2", started=0, as_of=1, type=type, verdict="fine", ruled_out=0.01)
    slower = ReleaseDifference("slower", "total (cart.py)", 0.1, 0.2, 0.01)
    moved = ReleaseDifference("moved", "total (cart.py)", 0.1, 0.1, 0, moved=0.1, moved_from=("sum (cart.py)",))
    assert gist(check).endswith(f"1% of {whole}")
    assert change_of(slower, type).startswith(f"10% → 20% of {whole} in")
    assert change_of(moved, type) == f"10% of {whole} moved here from sum"


def test_a_check_without_revisions_says_how_to_get_them(perfsift):
    Path("shop.folded").write_text("main;total 300\n")
    perfsift("ingest", "--service", "shop", "shop.folded")
    headline, reason = perfsift("check").out.splitlines()
    assert headline == "shop is undecided"
    assert "--revision" in reason


@pytest.mark.parametrize(("unseen", "words"), [(0.04, "more than 4% to the waiting"), (4e14, "too few samples")])
def test_a_bound_that_rules_nothing_out_is_not_given_as_a_figure(unseen, words):
    side = Compared("main", 9000)
    assert words in all_clear(Comparison(side, side, 0, smallest_in_heaviest=unseen, type="wait"))[1]


def test_a_checks_markdown_has_the_shares_beside_the_cost():
    slower = ReleaseDifference("slower", "total (cart.py)", 0.1, 0.2, 0.01, cost=Cost(0.2))
    check = ReleaseCheck(service="shop", revision="v2", started=0, as_of=1, verdict="slower", differences=(slower,))
    assert all(words in check_markdown(check) for words in ("10% → 20% of the CPU", "0.20 cores"))
