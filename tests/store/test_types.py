"""Each type of profile has its own files, and whatever tends the store covers them all."""

import gzip
import json
from pathlib import Path

import pytest

from perfsift.config import Config
from perfsift.config.storage import Retention
from perfsift.core.batches import read_batch, write_batch
from perfsift.core.errors import InputError
from perfsift.core.units import DAY
from perfsift.store import Store
from perfsift.store.inbox import Inbox, take_in

T = 1_700_000_000


@pytest.fixture
def both(store, profile):
    """Equal numbers in two types, which are no repeats of each other."""
    for type in ("cpu", "heap"):
        for second in (0, 1):
            assert store.write("shop", [profile([(T + second, "a;b", 5)], type=type)], 10).samples == 5
    return store


def test_types_are_kept_apart(both, profile):
    both.write("shop", [profile([(T + 9, "a", 4096)], type="heap")], 10)
    both.write("cache", [profile([(T, "a", 70)], type="wait")], 10)
    assert both.merged("shop") == {("a", "b"): 10}
    assert both.merged("shop", type="heap") == {("a", "b"): 10, ("a",): 4096}
    assert both.merged("shop", type="wait") == {}
    assert both.profile("shop", type="heap").type == "heap"
    assert (both.extent("shop"), both.extent("shop", "heap")) == ((T, T + 1), (T, T + 9))
    assert (both.services(), both.services("wait"), both.types("shop")) == (["shop"], ["cache"], ["cpu", "heap"])
    assert len(list(both.root.glob("services/shop/samples/*.parquet"))) == 2


def test_one_write_has_one_type(store, profile):
    with pytest.raises(ValueError, match="cpu, wait"):
        store.write("shop", [profile([(T, "a", 1)]), profile([(T, "a", 1)], type="wait")], 10)


def test_compaction_and_retention_cover_every_type(both):
    done = both.compact("shop", now=T + DAY)
    assert (done.parts_before, done.parts_after) == (4, 2)
    assert both.merged("shop") == both.merged("shop", type="heap") == {("a", "b"): 10}
    assert both.compact("shop", Retention(drop_after="30d"), now=T + 40 * DAY).dropped == 2
    assert both.services() == both.services("heap") == []


def test_damage_is_repaired_in_its_own_type(both):
    folder = Path(both.files("shop", "heap").folder.path)
    min(folder.glob("totals/*.parquet")).write_text("torn")
    assert both.merged("shop", type="heap") == {("a", "b"): 10}
    min(folder.glob("stacks/*.parquet")).write_text("torn")
    assert both.merged("shop", type="heap") == {("[lost]",): 5, ("a", "b"): 5}
    assert (len(both.losses("shop", 0, 2 * T, "heap")), both.losses("shop", 0, 2 * T)) == (1, [])
    assert both.merged("shop") == {("a", "b"): 10}


def test_a_push_keeps_its_types_through_the_inbox(tmp_path, profile):
    config = Config(store=tmp_path / "store")
    sent = {"cpu": 3, "alloc": 2**33}
    batch = write_batch(("shop", profile([(T, "a", value)], origin="x", type=type)) for type, value in sent.items())
    assert read_batch(batch, "push").samples == 4
    Inbox(store := Store.of(config)).add([batch, batch])
    take_in(config)
    assert {type: store.merged("shop", type=type)["a",] for type in sent} == sent


def test_only_cpu_profiles_have_the_key_that_older_servers_require(profile):
    batch = write_batch(("shop", profile([(T, "a", 1)], origin="x", type=type)) for type in ("cpu", "wait"))
    text = gzip.decompress(batch)
    assert ["samples" in sent for sent in json.loads(text)["profiles"]] == [True, False]
    with pytest.raises(InputError, match="type"):
        read_batch(text.replace(b"wait", b"gpu"), "push")
