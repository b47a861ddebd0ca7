import pytest

from perfsift.core.model import Change, Deploy, Edit
from perfsift.rootcause.changelog import ChangeLog


@pytest.fixture
def ids(checkout):
    """The commits a to e, made at 10 to 50."""
    return {title: checkout.commit(title, 10 * number) for number, title in enumerate("abcde", 1)}


def test_a_commit_counts_from_its_first_deploy(checkout, ids):
    checkout.git("tag", "-am", "Release", "v2", ids["d"])
    deploys = {100: ids["a"], 300: "v2", 200: ids["c"][:8], 250: ids["c"]}
    assert checkout.story(deploys) == [("b", 200, True), ("c", 200, True), ("d", 300, True)]


def test_a_span_includes_both_ends_and_config_changes(checkout, ids, epoch):
    flag = Change("flag", "config", "Turn on", epoch + 250)
    log = checkout.log({100: ids["a"], 200: ids["b"], 300: ids["c"], 301: ids["d"]}, [flag])
    assert [change.id for change in log.between(epoch + 200, epoch + 300)] == [ids["b"], "flag", ids["c"]]


def test_a_rollback_takes_commits_out_and_a_later_deploy_brings_them_back(checkout, ids):
    changes = checkout.changes({100: ids["a"], 200: ids["b"], 300: ids["a"], 400: ids["b"]})
    assert [(change.id, change.title) for change in changes] == [(ids["b"], t) for t in ("b", "Rolled back: b", "b")]
    assert [change.time - changes[0].time for change in changes] == [0, 100, 200]
    assert changes[1].edits == (Edit("b", "b.py", "removed", (), ("def b():", "return 1")),)


def test_a_hotfix_that_main_also_has_is_not_rolled_back(checkout, ids):
    checkout.git("switch", "-qc", "hotfix", ids["b"])
    checkout.git("cherry-pick", ids["d"], time=60)
    hotfix = checkout.commit("patch", 70)
    assert [title for title, _, _ in checkout.story({100: hotfix, 200: ids["d"]})] == ["Rolled back: patch", "c"]


def test_without_deploys_commits_count_from_their_merge(checkout):
    checkout.commit("a", 10)
    checkout.git("switch", "-qc", "topic")
    checkout.commit("b", 20)
    checkout.git("switch", "-q", "main")
    checkout.commit("c", 30)
    checkout.git("merge", "-q", "--no-edit", "topic", time=40)
    assert checkout.story() == [("a", 10, False), ("c", 30, False), ("b", 40, False)]


@pytest.mark.parametrize("own", [False, True])
def test_a_merge_is_a_candidate_only_for_what_it_changes_itself(checkout, own):
    source = "def f():\n    x = {}\n    y = 0\n    z = 0\n    return {}\n\ndef g():\n    return {}\n".format
    checkout.commit("start", 10, {"a.py": source(1, 1, 1)})
    checkout.git("switch", "-qc", "topic")
    checkout.commit("one", 20, {"a.py": source(2, 1, 1)})
    checkout.git("switch", "-q", "main")
    checkout.commit("other", 30, {"a.py": source(1, 2, 1)})
    checkout.git("merge", "-q", "--no-commit", "topic")
    checkout.commit("merge", 40, {"a.py": source(2, 2, 1 + own)})
    merges = [change.edits for change in checkout.changes() if change.title == "merge"]
    assert merges == [(Edit("g", "a.py", "changed", ("return 2",), ("return 1",)),)] * own


def test_commit_times_serve_around_an_unknown_revision(checkout, ids, caplog):
    story = checkout.story({15: ids["a"], 25: "v12", 35: "v13", 45: ids["d"]})
    assert story == [("b", 20, False), ("c", 30, False), ("d", 45, True)]
    [warning] = caplog.messages
    assert "'v12' and 1 more" in warning
    assert "Push it" in warning


@pytest.mark.parametrize("label", ["prod", "--all", "a\nmain", ":/b", "@{upstream}", "main..main", "", "größe"])
def test_commit_times_serve_after_any_label(checkout, ids, label):
    assert checkout.story({35: label}) == [("d", 40, False), ("e", 50, False)]


def test_a_shallow_clone_never_blames_its_oldest_commit_for_everything(checkout, ids, tmp_path, caplog):
    checkout.git("clone", "-q", "--depth=2", checkout.path.as_uri(), tmp_path / "shallow")
    assert checkout.story({15: ids["a"], 60: ids["e"]}, tmp_path / "shallow") == [("e", 60, True)]
    assert "--unshallow" in caplog.text


def test_files_are_those_that_ran_at_the_time(checkout, ids, epoch):
    deployed = checkout.log({100: ids["a"], 200: ids["b"]})
    assert [deployed.files(epoch + time) for time in (0, 199, 200)] == [{"a.py"}, {"a.py"}, {"a.py", "b.py"}]
    assert checkout.log().files(epoch + 25) == {"a.py", "b.py"}


def test_a_diff_may_be_limited_to_files(checkout, ids):
    commit = checkout.commit("two", 60, {"[a].py": "x = 1\n", "a.py": "y = 2\n"})
    log = checkout.log()
    assert "+x = 1" in log.diff(commit)
    assert "+y = 2" in log.diff(commit)
    assert log.diff(commit, ["[a].py"]).endswith("+++ b/[a].py\n@@ -0,0 +1 @@\n+x = 1\n")
    assert "+def a():" in log.diff(ids["a"])
    assert log.diff("flag-7") == ""


def test_without_a_repository_only_config_changes_remain():
    flag = Change("flag", "config", "Turn on", 5)
    with ChangeLog(None, [Deploy(3, "v1")], [flag]) as log:
        assert (log.between(0, 9), log.files(5), log.diff("v1")) == ([flag], set(), "")
