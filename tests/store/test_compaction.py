import shutil
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from perfsift.config.storage import Retention
from perfsift.core.findings import Candidate, Verdict
from perfsift.core.runs import ScanRun
from perfsift.state import State
from perfsift.store import Store, Written, compaction
from perfsift.store.catalog import Catalog
from perfsift.store.disks import LocalDisk
from perfsift.store.reading import Span
from perfsift.store.selecting import senders

WINDOW = 2880  # 48 minutes, at bins of 10 s
T = 600_000 * WINDOW


def parts(store):
    return Catalog.of(store.files("shop")).parts()


def test_an_agent_that_writes_for_ever_leaves_few_files(store, profile, seen):
    for minute in range(50):
        store.write("shop", [profile([(T + 60 * minute, "a;b", 1), (T + 60 * minute + 59, "a", 2)])], 10)
    assert len(parts(store)) == 1 + 50 - 32
    assert store.compact("shop").parts_after == 2
    assert len(list(store.root.glob("services/shop/*/*.parquet"))) == 2 * 3 + 1
    assert seen(store) == {("a", "b"): 50, ("a",): 100}
    assert store.extent("shop") == (T, T + 50 * 60 - 1)
    assert store.write("shop", [profile([(T + 600, "a;b", 1)])], 10) == Written(0, 1)


def test_a_window_that_is_being_written_keeps_its_large_part_as_it_is(store, profile):
    store.write("shop", [profile([(T + second, "a", 1) for second in range(100)])], 10)
    [large] = parts(store)
    for second in range(100, 108):
        store.write("shop", [profile([(T + second, "a", 1)])], 10)
    assert store.compact("shop", now=T + 110).parts_after == 2
    assert large in parts(store)


def test_a_reader_keeps_what_it_listed_until_the_retired_files_are_deleted(store, profile, monkeypatch):
    for second in range(3):
        store.write("shop", [profile([(T + second, "a", 1)])], 10)
    span = Span.of(store.files("shop"), T, T + 10, 10)
    store.compact("shop", Retention(drop_after="1d"), T + 10**6)
    assert store.services() == []
    assert span.series().own.sum() == span.stack_totals().totals.sum() == 3
    monkeypatch.setattr(compaction, "RETIRED_SECONDS", -1)
    store.compact("shop")
    assert list(store.root.rglob("*.parquet")) == []


def test_old_samples_are_thinned_and_then_dropped(store, profile):
    profiles = [
        profile(
            [(T + age * WINDOW + second, "a", 1) for second in (3, 7, 15)], revision=revision, labels={"host": host}
        )
        for age, revision in enumerate(["v1", "v2", "v3"])
        for host in "xy"
    ]
    store.write("shop", profiles, 10)
    deploys, retention = store.deploys("shop", 10), Retention.model_construct(thin_after=48 * 60, drop_after=96 * 60)
    done = store.compact("shop", retention, T + 2 * WINDOW + 100)
    assert (done.thinned, done.dropped) == (1, 1)
    found = {(one.revision, one.labels.get("host")): one.samples for one in senders(store.files("shop"), 0, 2**33)}
    assert found == {("v2", None): 6, ("v3", "x"): 3, ("v3", "y"): 3}
    assert store.deploys("shop", 10) == deploys[1:]
    assert Span.of(store.files("shop"), 0, 2**33, 10).series().own.tolist() == [[4, 2, 4, 2]]
    assert store.write("shop", profiles[2:], 10) == Written(0, 12)


def test_a_profile_without_a_time_is_still_known_after_thinning(store, profile):
    store.write("shop", [profile([(T, "a", 5)], time_assumed=True), profile([(T + 1, "a", 1)])], 10)
    store.compact("shop", Retention(thin_after="1h"), T + 10**5)
    assert store.write("shop", [profile([(T + 10**5, "a", 5)], time_assumed=True)], 10) == Written(0, 5)


def test_a_host_with_a_wrong_clock_disturbs_no_one_elses_samples(store, profile):
    for time in (T + 5, 60, 4 * 10**9, T + 1):
        store.write("shop", [profile([(time, "a", 1)])], 10)
    assert store.compact("shop", Retention(drop_after="30d"), T + WINDOW).dropped == 1
    assert store.merged("shop", T, T + 10) == {("a",): 2}
    assert store.extent("shop") == (T + 1, 4 * 10**9)


def test_readers_and_writers_see_every_sample_once_while_it_compacts(store, profile):
    store.write("shop", [profile([(T, "first", 1)])], 10)
    acknowledged, done = ["first"], threading.Event()

    def write(writer):
        for number in range(10):
            store.write("shop", [profile([(T + 400 * number, name := f"{writer}{number}", 1)])], 10)
            acknowledged.append(name)

    def read():
        wanted, merged = {(name,) for name in acknowledged}, store.merged("shop")
        assert wanted <= set(merged)
        assert set(merged.values()) == {1}

    def repeat(work):
        while not done.is_set():
            work()

    with ThreadPoolExecutor(4) as pool:
        others = [pool.submit(repeat, read), pool.submit(repeat, lambda: store.compact("shop"))]
        try:
            list(pool.map(write, "ab"))
        finally:
            done.set()
        for other in others:
            other.result()
    assert sum(store.merged("shop").values()) == 21


@contextmanager
def copies_after_each_step(store, monkeypatch):
    """The store as a kill would leave it after each change to its folders."""
    copies = []

    def copy():
        copies.append(Store(shutil.copytree(store.root, store.root.with_name(f"copy{len(copies)}"))))

    @contextmanager
    def creating(disk, path, original=LocalDisk.creating):
        with original(disk, path) as file:
            yield file
        copy()

    def move(disk, path, target, original=LocalDisk.move):
        original(disk, path, target)
        copy()

    with monkeypatch.context() as patch:
        patch.setattr(LocalDisk, "creating", creating)
        patch.setattr(LocalDisk, "move", move)
        yield copies


def test_a_kill_after_any_step_of_a_write_leaves_all_of_it_or_none(store, profile, seen, monkeypatch):
    store.write("shop", [profile([(T, "a", 1)])], 10)
    batch = [profile([(T + 1, "b", 2), (T + WINDOW, "b", 4)])]
    with copies_after_each_step(store, monkeypatch) as copies:
        store.write("shop", batch, 10)
    assert [copy.merged("shop").get(("b",)) for copy in copies] == [None] * 6 + [6]
    for number, copy in enumerate(copies):
        if number % 2:
            copy.compact("shop")
        copy.write("shop", batch, 10)
        copy.compact("shop")
        assert seen(copy) == {("a",): 1, ("b",): 6}


def test_a_kill_after_any_step_of_a_compaction_leaves_every_sample_once(store, profile, seen, monkeypatch):
    batches = [[(T, "a", 1), (T + WINDOW, "b", 2)], [(T + 5, "a", 4)]]
    for rows in batches:
        store.write("shop", [profile(rows)], 10)
    settings = Retention.model_construct(thin_after=48 * 60), T + WINDOW + 10
    with copies_after_each_step(store, monkeypatch) as copies:
        store.compact("shop", *settings)
    assert len(copies) > 20
    for copy in copies:
        assert copy.merged("shop") == {("a",): 5, ("b",): 2}
        copy.compact("shop", *settings)
        assert copy.write("shop", list(map(profile, batches)), 10) == Written(0, 7)
        assert seen(copy) == {("a",): 5, ("b",): 2}
        kinds = Counter(path.parent.name for path in copy.root.glob("services/shop/*/*.parquet"))
        assert kinds == {"totals": 1, "samples": 2, "stacks": 2, "series": 2}


def test_the_command_applies_the_retention_settings(perfsift, store, profile, tmp_path):
    assert "no samples to compact" in perfsift("compact").err
    for time in (1000, 4 * 10**9):
        store.write("shop", [profile([(time, "a", 1)])], 600)
    rejected = Candidate("f", 1, 1, 0.1, 0.2).judged(Verdict("went-away", False, "it is fading"))
    for as_of in (1000, 2000):
        State(store).save_scan(ScanRun("shop", "steps", as_of), [rejected])
    assert perfsift("compact").out == "shop: 2 parts, now 2\n"
    (tmp_path / "pipeline.yaml").write_text("retention: {thin_after: 7d, drop_after: 30d}")
    assert perfsift("compact", "--service", "shop").out == "shop: 2 parts, now 1; 1 dropped\n"
    assert [one.as_of for one in State(store).scans.rejections("shop")] == [2000]
    with store.locked("shop", "compact"):
        assert store.is_locked("shop", "compact")
        assert "left to another process" in perfsift("compact").err


def test_thinning_must_come_before_dropping():
    with pytest.raises(ValueError, match="dropped before they are thinned"):
        Retention(thin_after="30d", drop_after="7d")
