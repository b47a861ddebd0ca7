import io
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from perfsift.config.storage import Retention
from perfsift.core.errors import StoreError
from perfsift.store import Store, Written
from perfsift.store.disks import LocalDisk
from perfsift.store.parity import add_parity, mended
from perfsift.store.pruning import Pruning
from perfsift.store.reading import Span
from perfsift.store.selecting import senders
from perfsift.store.stand_ins import LOST
from tests.store.test_compaction import copies_after_each_step

T = 600_000 * 2880
OLD, NEW = [(T, "a;b", 3)], [(T + 2880, "a;c", 4)]


def flip_a_bit(path):
    """In a file without parity, as those of format 1 are."""
    content = bytearray(path.read_bytes().replace(b"perfsift parity", bytes(15)))
    content[3 + pq.read_metadata(path).row_group(0).column(0).total_compressed_size] ^= (
        1  # the first column's last byte
    )
    path.write_bytes(content)


HARMS = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:50]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": flip_a_bit,
    "deleted": lambda path: path.unlink(),
}


@pytest.fixture
def filled(store, profile):
    """A copy, of which this process has read nothing."""
    store.write("shop", [profile(OLD + NEW)], 10)
    return Store(shutil.copytree(store.root, store.root.with_name("copy")))


def series(store):
    block = Span.of(store.files("shop"), 0, 2**33, 10, with_pruned=True).series()
    return sorted(zip(block.subroutines, block.inclusive.tolist(), block.own.tolist(), strict=True))


def first(store, kind):
    return min(store.root.glob(f"services/shop/{kind}/*"))


@pytest.mark.parametrize("harm", HARMS)
def test_a_part_without_stacks_keeps_its_series_and_can_be_sent_again(filled, profile, seen, caplog, harm):
    before = series(filled)
    HARMS[harm](path := first(filled, "stacks"))
    assert (filled.merged("shop"), series(filled)) == ({(LOST,): 3, ("a", "c"): 4}, before)
    assert Span.of(filled.files("shop"), 0, 2**33, 10).bins.totals.tolist() == [4]
    assert f"{path} is damaged" in caplog.text
    assert len(list(filled.root.glob(f"services/shop/damaged/*/{path.name}"))) == 3 - (harm == "deleted")
    [note] = filled.losses("shop", T, T + 9999)
    assert "samples from 2024-10-04T00:00" in note.replace("04 00", "04T00")
    assert filled.losses("shop", T + 10, T + 9999) == []
    assert filled.write("shop", [profile(OLD + NEW)], 10) == Written(3, 4)
    assert (seen(filled), series(filled)) == ({("a", "b"): 3, ("a", "c"): 4}, before)


def test_what_is_left_of_lost_stacks_outlasts_retention_and_gives_way_only_to_all_of_its_data(store, profile):
    hosts = [profile([(T, f"a;{host}", 3)], labels={"host": host}, origin=host) for host in "xyz"]
    store.write("shop", hosts[:2], 10)
    HARMS["deleted"](first(store, "stacks"))
    assert store.merged("shop") == {(LOST,): 6}
    assert [store.write("shop", [host], 10) for host in (hosts[0], hosts[2])] == [Written(0, 3), Written(3, 0)]
    before = series(store)
    store.compact("shop", Retention(thin_after="1d"), prunings={"cpu": Pruning(2**40)})
    assert (store.merged("shop"), series(store)) == ({(LOST,): 6, ("a", "z"): 3}, before)
    assert (store.write("shop", hosts, 10), series(store)) == (Written(6, 3), before)
    store.compact("shop")
    assert store.merged("shop") == {("a", host): 3 for host in "xyz"}


def test_a_kill_after_any_step_of_that_repair_leaves_the_series(filled, monkeypatch):
    before = series(filled)
    HARMS["cut"](first(filled, "stacks"))
    with copies_after_each_step(filled, monkeypatch) as copies:
        filled.merged("shop")
    assert len(copies) > 5
    for copy in copies:
        copy.compact("shop")
        assert (copy.merged("shop"), series(copy)) == ({(LOST,): 3, ("a", "c"): 4}, before)


@pytest.mark.parametrize("origin", ["", "agent"], ids=["files", "pushes"])
@pytest.mark.parametrize("since", ["", "merged", "thinned", "pruned"])
def test_the_data_of_lost_samples_counts_once_if_it_is_sent_again(store, profile, origin, since):
    def sent(host, times, count=None):
        rows = [(T + at, f"a;f{(at + ord(host)) % 7}", count or 1 + at % 3) for at in times]
        return profile(rows, labels={"host": host}, revision="v1", origin=origin and f"{host}{times}")

    lost = [sent("x", range(2, 25)), sent("y", range(12)), sent("w", range(24, 25))]
    store.write("shop", lost, 10)
    HARMS["deleted"](first(store, "samples"))
    store.despite_damage("shop", lambda: senders(store.files("shop"), 0, 2**33))
    assert store.write("shop", [later := sent("x", range(25, 28))], 10) == Written(later.samples, 0)
    if since:
        retention = Retention(thin_after="1d" if since == "thinned" else None)
        store.compact("shop", retention, prunings={"cpu": Pruning(2**40 * (since == "pruned"))})
    before = store.merged("shop")
    assert [store.write("shop", [own], 10).samples for own in (*lost, later, *lost)] == [0] * 7
    assert store.merged("shop") == before
    assert store.write("shop", [other := sent("z", range(20), count=9)], 10) == Written(other.samples, 0)


@pytest.mark.parametrize("harm", ["cut", "flipped"])
@pytest.mark.parametrize("kind", ["totals", "series", "samples"])
def test_what_can_be_made_again_is(filled, seen, caplog, kind, harm):
    HARMS[harm](path := first(filled, kind))
    assert seen(filled) == {("a", "b"): 3, ("a", "c"): 4}
    assert f"{path} is damaged" in caplog.text
    assert filled.losses("shop", 0, 2**33) == []


@pytest.mark.parametrize("kind", ["totals", "samples", "stacks", "series"])
@pytest.mark.parametrize("place", [8, 100, -40, -8, None], ids=["head", "page", "footer", "end", "cut short"])
def test_eight_lost_bytes_cost_nothing(filled, perfsift, kind, place):
    sound = (path := first(filled, kind)).read_bytes()
    path.write_bytes(sound[:-8] if place is None else sound[:place] + b"\xaa" * 8 + sound[place:][8:])
    Path("pipeline.yaml").write_text(f"store: {filled.root}\n")
    assert (found := perfsift("verify")).status == 7
    assert found.out == f"{path}: it is damaged, and can be mended.\n"
    assert perfsift("verify", "--repair").status == 0
    assert sound in [found.read_bytes() for found in filled.root.rglob(path.name)]  # compaction retires totals


def test_lost_samples_cost_only_labels_seconds_and_the_revisions_that_shared_a_bin(store, profile):
    rows = {"v1": [(T + 1, "a", 1), (T + 3, "b", 2), (T + 21, "a", 4)], "v2": [(T + 22, "b", 8), (T + 35, "b", 16)]}
    store.write("shop", [profile(own, revision=name, labels={"host": "x"}) for name, own in rows.items()], 10)
    HARMS["deleted"](first(store, "samples"))
    found = store.despite_damage("shop", lambda: senders(store.files("shop"), 0, 2**33))
    assert [(one.revision, one.labels, one.samples) for one in found] == [("v1", {}, 3), (None, {}, 12), ("v2", {}, 16)]
    assert store.merged("shop", T + 20, T + 30) == {("a",): 4, ("b",): 8}


def test_a_reader_mends_what_it_meets(filled, seen):
    (path := first(filled, "stacks")).write_bytes(path.read_bytes()[:-8])
    assert seen(filled) == {("a", "b"): 3, ("a", "c"): 4}


def test_parity_mends_a_whole_sector_anywhere_and_never_returns_wrong_bytes():
    random, file = np.random.default_rng(1), io.BytesIO()
    pq.write_table(pa.table({"noise": random.random(150_000)}), file)
    add_parity(file)
    assert mended(sound := file.getvalue()) is None
    for start in random.integers(0, 10**6, 5).tolist():
        assert mended(sound[:start] + random.bytes(4096) + sound[start + 4096 :]) == sound
        assert mended(sound[:start] + random.bytes(5000) + sound[start + 5000 :]) is None


def test_several_damaged_files_are_all_dealt_with(filled, seen):
    for kind in ("totals", "series", "stacks"):
        HARMS["cut"](first(filled, kind))
    assert seen(filled) == {("a", "c"): 4}
    assert len(filled.losses("shop", 0, 2**33)) == 1


def test_a_part_that_is_put_back_from_a_backup_counts_once(store, filled, seen):
    HARMS["cut"](first(filled, "stacks"))
    assert filled.merged("shop") == {(LOST,): 3, ("a", "c"): 4}
    for _ in range(2):
        for kind in ("samples", "stacks", "series"):
            shutil.copy(first(store, kind), filled.root / "services/shop" / kind)
        filled.compact("shop")
        assert seen(filled) == {("a", "b"): 3, ("a", "c"): 4}


def test_a_file_that_cannot_be_reached_is_not_taken_for_damaged(filled, monkeypatch):
    def refuse(disk, path, original=LocalDisk.open):
        if "/stacks/" in path:
            raise OSError(5, os.strerror(5))
        return original(disk, path)

    monkeypatch.setattr(LocalDisk, "open", refuse)
    with pytest.raises(StoreError, match=f"{first(filled, 'stacks').name}.*Input/output error"):
        filled.merged("shop")
    assert not (filled.root / "services/shop/damaged").exists()


def test_a_scan_says_what_it_could_not_see(perfsift, profile, tmp_path):
    store = Store(tmp_path / "store")
    store.write("shop", [profile([(T + 600 * bin, "a;b", 900) for bin in range(600)])], 600)
    HARMS["cut"](first(store, "stacks"))
    HARMS["cut"](path := first(store, "series"))
    status, _, err = perfsift("scan", "--as-of", "2024-10-08T04:00")
    assert status == 0
    assert "shop/steps: after damage to a file, samples from 2024-10-04T00:00:00Z to 2024-10-05T23:50:00Z" in err
    assert f"damaged/*/{path.name}" in err
