import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest

from perfsift.core.errors import InputError, StoreError
from perfsift.core.model import Deploy, Profile
from perfsift.store import Store, Written

T = 1_700_000_400


def test_gives_back_what_was_stored(store, random_counts):
    store.write("shop", [Profile.from_counts(random_counts)], 10)
    start, end = T + 1003, T + 4001
    wanted = Counter()
    for (time, stack), count in random_counts.items():
        wanted[stack] += count * (start <= time < end)
    assert store.merged("shop", start, end) == +wanted
    assert sum(store.merged("shop").values()) == sum(random_counts.values())


def test_the_same_data_counts_once_in_any_order_and_as_part_of_more(store, profile):
    rows = [(T, "a;b", 2), (T, "a", 1), (T + 60, "a;b", 4)]
    assert store.write("shop", [profile(rows)], 60) == Written(7, 0)
    assert store.write("shop", [profile(rows[::-1])], 600) == Written(0, 7)
    assert store.write("shop", [profile([*rows, (T + 120, "a;b", 4)])] * 2, 60) == Written(4, 18)
    assert store.merged("shop") == {("a", "b"): 10, ("a",): 1}


@pytest.mark.parametrize("details", [{"labels": {"host": "b"}}, {"revision": "r2"}, {"origin": "x"}, {"period_ns": 7}])
def test_equal_samples_from_another_source_count_again(store, profile, details):
    store.write("shop", [profile([(T, "a", 1)]), profile([(T, "a", 1)], **details)], 60)
    assert store.merged("shop") == {("a",): 2}


def test_a_profile_without_a_time_is_the_same_whenever_it_is_sent(store, profile):
    for time in (T, T + 999_999):
        store.write("shop", [profile([(time, "a", 5)], time_assumed=True)], 60)
    assert store.merged("shop") == {("a",): 5}


def test_writers_at_once_store_everything_once(store, profile):
    batches = [[profile([(T + second, "a", 1) for second in range(start, start + 10)])] for start in range(0, 40, 5)]
    with ThreadPoolExecutor(8) as pool:
        written = list(pool.map(lambda batch: store.write("shop", batch, 1), batches))
    assert sum(one.samples for one in written) == store.merged("shop")[("a",)] == 45


@pytest.mark.parametrize("name", ["../up", "..", "a/b", "x=1", "*", "it's [größe]?"])
def test_names_stay_text(tmp_path, profile, name):
    store = Store(tmp_path / "st[o]re*" / "day=1")
    store.write(name, [profile([(T, "'; DROP TABLE x", 1)])], 60)
    store.write("other", [profile([(T, "b", 1)])], 60)
    assert store.services() == sorted([name, "other"])
    assert store.merged(name) == {("'", " DROP TABLE x"): 1}
    assert Path(store.files(name).folder.path).resolve().parent == store.root / "services"


def test_revision_labels_show_deploys_and_rollbacks(store, profile):
    shares = [{"v1": 9}, {"v1": 8, "v2": 1}, {"v1": 2, "v2": 7}, {"v2": 9}, {"v1": 8, "v2": 1}, {"v1": 9}]
    shares += [{"v1": 9}, {"v2": 9}, {"v2": 9}]
    profiles = [
        profile([(T + 60 * bin, "a", n)], revision=r) for bin, some in enumerate(shares) for r, n in some.items()
    ]
    store.write("shop", profiles, 60)
    wanted = [Deploy(T, "v1"), Deploy(T + 60, "v2"), Deploy(T + 240, "v1"), Deploy(T + 420, "v2")]
    assert store.deploys("shop", 60) == wanted


def test_a_newer_format_is_refused_untouched(store, profile):
    store.write("shop", [profile([(T, "a", 1)])], 60)
    [path] = store.root.rglob("stacks/*.parquet")
    pq.write_table(pq.read_table(path).replace_schema_metadata({"perfsift.format": "3"}), path)
    with pytest.raises(StoreError, match=r"format 3.*Upgrade"):
        store.merged("shop")
    assert path.exists()
    (store.root / "format").write_text("3\n")
    with pytest.raises(StoreError, match=r"format 3.*Upgrade"):
        Store(store.root)


def test_what_cannot_be_stored_is_refused(tmp_path, store, profile):
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="cannot write the store"):
        Store(tmp_path / "file" / "store").write("shop", [profile([(T, "a", 1)])], 60)
    with pytest.raises(InputError, match="unit of the times"):
        store.write("shop", [profile([(T * 1000, "a", 1)])], 60)
    assert not store.root.exists()


def test_the_documented_query_gives_gcpu(store, profile, monkeypatch):
    frame = "Cart.total (shop/cart.py)"
    rows = [(T, f"a;{frame};{frame}", 1), (T, f"b;{frame}", 1), (T, "a", 2), (T + 1200, "a", 4)]
    store.write("shop", [profile(rows, period_ns=10), profile([(T, "a", 1)], period_ns=40)], 600)
    [sql] = re.findall(r"```sql\n(.*?)```", (Path(__file__).parents[2] / "docs/store.md").read_text(), re.DOTALL)
    monkeypatch.chdir(store.root.parent)
    with duckdb.connect(config={"autoinstall_known_extensions": "false"}) as connection:
        assert connection.sql(f"SELECT epoch(bin), gcpu FROM ({sql})").fetchall() == [(T, 0.25), (T + 1200, 0)]


@pytest.mark.parametrize("command", ["scan", "compact", "report", "ingest --service shop cpu.folded"])
def test_no_command_touches_a_newer_store(store, profile, perfsift, tmp_path, command):
    store.write("shop", [profile([(T, "a", 1)])], 60)
    (store.root / "format").write_text("3\n")
    (tmp_path / "cpu.folded").write_text("main 1\n")
    before = {path: path.stat().st_mtime_ns for path in store.root.rglob("*")}
    outcome = perfsift(*command.split())
    assert (outcome.status, "Upgrade perfsift" in outcome.err) == (StoreError.exit_code, True)
    assert {path: path.stat().st_mtime_ns for path in store.root.rglob("*")} == before


def test_bytes_that_are_no_text_do_not_cost_the_samples(store, profile):
    store.write("shop", [profile([(T, "f (\udcff.py)", 1), (T, "f (\udcfe.py)", 2)], labels={"host": "\udcff"})], 60)
    assert store.merged("shop") == {("f (?.py)",): 3}
