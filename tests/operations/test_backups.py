import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from perfsift.config.file import load_config
from perfsift.core.batches import write_batch
from perfsift.core.model import Profile
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.folders import Folder
from perfsift.store.inbox import inboxes, take_in
from tests.state.test_shared import contents, fill

T = 1_700_000_400


def push(config, number):
    profile = replace(Profile.from_counts({(T + number, ("main", f"f{number}")): 1}), origin=str(number))
    inboxes(Store.of(config))[0].add([write_batch([("shop", profile)])])


def settings(text):
    Path("pipeline.yaml").write_text(text)
    return load_config()


@pytest.fixture
def backup(perfsift):
    config = settings("store: old\n")
    fill(State.of(config))
    push(config, 0)
    take_in(config)
    assert perfsift("backup", "copy").status == 0
    return Path("copy")


def check_round_trip(perfsift, monkeypatch, source, target):
    """While each file is copied, another push comes, and the inbox moves into the store whenever it may."""
    config = settings(source)
    fill(state := State.of(config))
    for number in range(4):
        push(config, number)
        if number < 2:
            take_in(config)
    write, later = Folder.write_bytes, iter(range(4, 99))

    def interrupted(folder, file, content):
        write(folder, file, content)
        if folder.path.endswith("/copy") and "/" in file and (number := next(later)) < 9:
            push(config, number)
            if not state.store.is_locked(None, "inbox"):
                take_in(config)
                state.store.compact("shop", wait=False)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write_bytes", interrupted)
        assert perfsift("backup", "copy").status == 0
    subprocess.run(["sha256sum", "--check", "--quiet", "SHA256SUMS"], cwd="copy", check=True)
    restored = State.of(settings(target))
    assert [perfsift(*words).status for words in (["restore", "copy"], ["verify"], ["verify", "copy"])] == [0, 0, 0]
    assert contents(restored) == contents(state)
    merged = restored.store.merged("shop")
    assert set(merged.values()) == {1}
    assert {("main", f"f{number}") for number in range(4)} <= set(merged)


@pytest.mark.parametrize("shared", ["source", "target"])
def test_a_busy_store_comes_back_whole_in_the_other_kind_of_database(perfsift, monkeypatch, database, shared):
    texts = {"source": "store: old\n", "target": "store: new\n"}
    check_round_trip(perfsift, monkeypatch, **texts | {shared: f"{texts[shared]}state: {database}\n"})


def test_nothing_is_overwritten(perfsift, backup):
    assert "no backup overwrites another" in perfsift("backup", "copy").err
    assert "inside the store" in perfsift("backup", "old/copy").err
    assert "a state here already" in perfsift("restore", "copy").err
    push(load_config(), 1)
    take_in(load_config())
    assert "has data already" in perfsift("restore", "copy").err


def test_a_lost_state_is_restored_alone(perfsift, backup):
    expected = contents(state := State.of(load_config()))
    Path("old/state.sqlite").unlink()
    assert "state is missing" in perfsift("verify").out
    assert perfsift("restore", "copy", "--only-state").status == 0
    assert contents(state) == expected


@pytest.mark.parametrize("lost", ["SHA256SUMS", "state.sqlite", "services/shop/stacks/*"])
def test_a_backup_that_is_not_whole_restores_nothing(perfsift, backup, lost):
    next(backup.glob(lost)).unlink()
    settings("store: new\n")
    assert perfsift("verify", "copy").status
    assert perfsift("restore", "copy").status
    assert not Path("new").exists()


def test_a_restore_that_is_cut_short_passes_for_no_store_and_can_be_run_again(perfsift, backup, monkeypatch):
    config = settings("store: new\n")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("perfsift.operations.backups._restore_state", interrupt)
        assert perfsift("restore", "copy").status == 130
    assert perfsift("report").status == 7
    assert perfsift("restore", "copy").status == 0
    assert Store.of(config).merged("shop") == {("main", "f0"): 1}


def test_verify_finds_samples_that_no_totals_name(perfsift, backup):
    next(Path("old/services/shop/totals").iterdir()).unlink()
    assert "no file of totals names it" in perfsift("verify").out
    assert perfsift("verify", "--repair").out.startswith("No faults in 1 part")
