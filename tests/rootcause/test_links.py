"""From commits in a real repository to their ranks, where the cause is not where the cost is."""

import numpy as np
import pytest

from perfsift.core.causes import SURE, Onset
from perfsift.core.findings import Candidate, Growth
from perfsift.core.model import Change
from perfsift.core.units import HOUR
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.ranking import rank_by_evidence

DEPLOYED = 6000
VIEW, SHOW = "view (shop/views.py)", "show (shop/views.py)"
FILES = {
    "shop/views.py": (
        "from . import settings\n\n"
        "def view(db):\n    orders = db.find().options(selectinload(items))\n    return show(orders)\n\n"
        "@lru_cache(maxsize=settings.SIZE_OF_CACHE)\n"
        "def show(orders):\n    if not orders:\n        raise ValueError('none')\n"
        "    return {'n': digest(orders, settings.ROUNDS)}\n\n"
        "def other():\n    return settings.BANNER, flags['new_search']\n"
    ),
    "shop/settings.py": "ROUNDS = 10\nBANNER = 'Hello'\nSIZE_OF_CACHE = CONFIG['cache']['entries']\n",
    "config.yaml": "cache:\n  entries: 500\ncolour: red\n",
    "requirements.txt": "acme-textkit==1.4.0\ncertifi==1\n",
    "Cart.java": "class Cart {\n  static final int MAX_ITEMS = 5;\n  int total() { return sum(MAX_ITEMS); }\n}\n",
    "cart.go": "package cart\n\nconst (\n\tmaxItems int = 5\n)\n\nfunc Total() int { return sum(maxItems) }\n",
}
DECOYS = {
    "a key": ("shop/views.py", "{'n':", "{'kind': 'order', 'n':"),
    "a message": ("shop/views.py", "'none'", "f'none of {orders}'"),
    "a banner": ("shop/settings.py", "Hello", "Sale"),
    "a colour": ("config.yaml", "red", "blue"),
    "certificates": ("requirements.txt", "certifi==1", "certifi==2"),
}


@pytest.fixture
def deploy(checkout, epoch):
    """Commits each replacement, deploys them together, and returns the causes of a rise in a stack."""
    files = dict(FILES)
    first = checkout.commit("Begin", 0, files)

    def causes(replacements, stack=(VIEW, SHOW), subroutine=SHOW, lag=0, config_changes=(), before=0.01, after=0.02):
        for title, (path, old, new) in replacements.items():
            assert old in files[path]
            files[path] = files[path].replace(old, new)
            last = checkout.commit(title, 100, {path: files[path]})
        changes = checkout.log({1: first, DEPLOYED: last}, config_changes).between(epoch + 2, 2 * epoch)
        start = epoch + DEPLOYED + lag
        onset = Onset(np.array([start]), np.ones(1), 600)
        rise = Candidate(subroutine, start, start, 0.01, after, onset=onset, growth=(Growth(stack, before, 0.02),))
        return rank_by_evidence(rise, changes, find_touches(changes, stack)).causes

    return causes


@pytest.mark.parametrize(
    ("replacement", "below", "reason"),
    [
        (("shop/settings.py", "= 10", "= 30"), (), "changes ROUNDS in shop/settings.py, which is read by show"),
        (("config.yaml", "500", "5"), (), "changes entries in config.yaml, which is read by show"),
        (("requirements.txt", "1.4.0", "1.5.0"), ("slug (textkit/a.py)",), "takes acme-textkit from 1.4.0 to 1.5.0"),
        (("shop/views.py", ".options(selectinload(items))", ""), ("load (sqlalchemy/a.py)",), "removes selectinload"),
        (("shop/views.py", "@lru_cache(maxsize=settings.SIZE_OF_CACHE)\n", ""), (), "removes lru_cache from show"),
        (("shop/views.py", "not orders", "not len(orders)"), ("Rows.__len__ (db.py)",), "adds a call from show"),
    ],
)
def test_the_cause_is_followed_to_the_cost(deploy, replacement, below, reason):
    first, *others = deploy({"guilty": replacement, **DECOYS}, (VIEW, SHOW, *below))
    assert (first.title, reason in first.reason) == ("guilty", True)
    assert first.score > 5 * max(cause.score for cause in others)


@pytest.mark.parametrize(
    ("path", "frame"), [("Cart.java", "Cart.total"), ("cart.go", "example.com/cart.Total (cart.go)")]
)
def test_constants_are_followed_in_other_languages(deploy, path, frame):
    [cause] = deploy({"guilty": (path, "5", "500")}, (frame,), frame)
    assert cause.score >= SURE
    assert "which is read by" in cause.reason


def test_a_flag_is_followed_by_its_name(deploy, epoch):
    flags = [Change(name, "config", f"Turn on {name}", epoch + DEPLOYED) for name in ("new_search", "new_cart")]
    frame = "other (shop/views.py)"
    first, *_ = deploy({"a colour": DECOYS["a colour"]}, (frame,), frame, config_changes=flags)
    assert (first.id, first.score >= SURE) == ("new_search", True)


def test_a_top_level_that_only_imports_a_name_brings_in_nothing(deploy):
    stack = (VIEW, SHOW, "Meter.__call__ (meters/web.py)")
    commits = {"import": ("shop/settings.py", "ROUNDS", "from meters import Meter\nROUNDS")}
    commits["register"] = ("shop/settings.py", "BANNER", "app.add(Meter)\nBANNER")
    first, *others = deploy(commits, stack, before=0)
    assert (first.title, "brings in Meter.__call__" in first.reason) == ("register", True)
    assert all(cause.score < 0.01 for cause in others)


def test_edits_that_do_no_work_are_never_sure(deploy):
    assert all(cause.score < 0.5 for cause in deploy(DECOYS))


def test_a_commit_and_its_revert_in_one_deploy_net_to_nothing(deploy):
    slow, fast = "digest(sorted(orders),", "digest(orders,"
    commits = {
        "slow": ("shop/views.py", fast, slow),
        "guilty": ("shop/views.py", "if not orders", "if not list(orders)"),
        "undo": ("shop/views.py", slow, fast),
        "more": ("shop/settings.py", "= 10", "= 30"),
        "fewer": ("shop/settings.py", "= 30", "= 10"),
    }
    assert [(cause.title, cause.score >= SURE) for cause in deploy(commits)] == [("guilty", True)]


def test_an_extracted_function_is_no_new_call(deploy):
    extracted = "    return body(orders)\n\ndef body(orders):\n    return {'n'"
    commits = {"guilty": ("shop/views.py", "digest(orders", "digest(deepcopy(orders)")}
    commits["extract"] = ("shop/views.py", "    return {'n'", extracted)
    stack = (VIEW, SHOW, "body (shop/views.py)", "deepcopy (copy.py)")
    first, second = deploy(commits, stack)
    assert (first.title, first.score > 2 * second.score) == ("guilty", True)


def test_a_fix_is_the_commit_that_takes_work_away(deploy):
    commits = {"fix": ("shop/views.py", "digest(orders, settings.ROUNDS)", "orders")}
    commits["caller"] = ("shop/views.py", "show(orders)\n", "show(page(newest(orders), size or limit, start))\n")
    first, *_ = deploy(commits, (VIEW, SHOW, "digest (hashes.py)"), after=0.005)
    assert (first.title, first.reason.startswith("It removes a call from show to digest")) == ("fix", True)


def test_a_commit_that_ran_for_half_a_day_is_not_named(deploy):
    assert deploy({"old": ("shop/views.py", "digest(orders", "digest(sorted(orders)")}, lag=12 * HOUR) == ()


def test_where_nothing_stands_out_the_deploy_is_named_with_its_commits(shop):
    titles = ["Add a helper", "Add another"]
    new = [shop.commit(title, shop.STEP - 2, **{f"helper{n}.py": "def f(): pass"}) for n, title in enumerate(titles)]
    shop.ingest(lambda bin: [(new[-1] if bin >= shop.STEP else shop.old, 1, bin >= shop.STEP)])
    regression = shop.scan()
    deploy = regression["deploy"]
    assert (regression["causes"], deploy["previous"], deploy["revision"]) == ([], shop.old, new[-1])
    assert [commit["title"] for commit in deploy["commits"]] == titles[::-1]
    for format in ("text", "markdown", "html"):
        assert "Add another" in shop.run("report", "--format", format)
