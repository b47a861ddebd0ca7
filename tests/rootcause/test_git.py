import os

import pytest

from perfsift.core.errors import ConfigError, MachineError
from perfsift.rootcause.git import Repository


def test_folders_that_are_no_repository_are_refused(checkout, tmp_path):
    checkout.commit("a")
    for folder in (tmp_path / "plain", checkout.path / "untracked"):
        folder.mkdir()
    for folder, cause in [
        (tmp_path / "absent", "no such folder"),
        (tmp_path / "plain", "not a git repository"),
        (checkout.path / "untracked", "tracks none of its files"),
    ]:
        with pytest.raises(ConfigError, match=f"{cause}.*`repo`"):
            Repository(folder)


def test_missing_git_is_named(checkout, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MachineError, match="Install git"):
        checkout.log()


def test_an_empty_repository_has_no_changes(checkout):
    assert (checkout.story(), checkout.story({5: "v1"}), checkout.log().files(0)) == ([], [], set())


@pytest.mark.parametrize("command", ["clone -q --bare .", "worktree add -q --detach"])
def test_bare_clones_and_linked_work_trees(checkout, tmp_path, command):
    checkout.commit("a", 10)
    checkout.git(*command.split(), tmp_path / "other")
    assert checkout.changes(path=tmp_path / "other") == checkout.changes() != []


def test_a_clone_without_blobs_is_refused_and_not_fetched(checkout, tmp_path):
    checkout.commit("a")
    checkout.git("config", "uploadpack.allowFilter", "true")
    checkout.git("clone", "-q", "--bare", "--filter=blob:none", checkout.path.as_uri(), tmp_path / "partial")
    with pytest.raises(ConfigError, match="without --filter"):
        checkout.changes(path=tmp_path / "partial")


def test_a_subfolder_sees_only_itself(checkout, epoch):
    checkout.commit("both", 10, {"sh[o]p/a.go": "func f() {\n\tx()\n}\n", "other/b.py": "x = 1\n"})
    checkout.commit("other", 20, {"other/b.py": "x = 2\n"})
    own = checkout.commit("own", 30, {"sh[o]p/a.go": "func f() {\n\ty()\n}\n", "other/b.py": "x = 3\n"})
    log = checkout.log(path=checkout.path / "sh[o]p")
    found = [(change.title, change.files, change.edits[0].name) for change in log.between(0, epoch + 30)]
    assert found == [("both", ("a.go",), "f"), ("own", ("a.go",), "f")]
    assert log.files(epoch + 30) == {"a.go"}
    assert log.diff(own).count("diff --git") == log.diff(own, ["a.go"]).count("+++ b/a.go") == 1


def test_the_users_settings_change_nothing(checkout, tmp_path, monkeypatch):
    commit = checkout.commit("Größe\n\nWhy.", 10, {'größe "1".py': "x = 1\n", ".gitattributes": "* -diff\n"})
    checkout.git("config", "diff.external", "false")
    checkout.git("config", "color.ui", "always")
    checkout.git("config", "diff.noprefix", "true")
    (tmp_path / ".gitconfig").write_text("[broken")
    for name, value in {"HOME": tmp_path, "GIT_DIR": tmp_path, "GIT_EXTERNAL_DIFF": "false"}.items():
        monkeypatch.setenv(name, str(value))
    [change] = checkout.changes()
    assert (change.title, change.description, change.author) == ("Größe", "Why.", "Team")
    assert change.files == ('größe "1".py',)
    assert "\n+x = 1\n" in checkout.log().diff(commit)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder away")
def test_another_users_repository_needs_the_users_trust(checkout, tmp_path, monkeypatch):
    checkout.commit("a", 10)
    os.chown(checkout.path, 12345, 12345)
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(ConfigError, match=r"safe\.directory"):
        checkout.log()
    (tmp_path / ".gitconfig").write_text(f"[safe]\ndirectory = {checkout.path}\n")
    assert checkout.story() == [("a", 10, False)]
