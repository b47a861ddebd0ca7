import gzip
import json
import random
from contextlib import closing

import pytest

from perfsift.config import Config
from perfsift.core.batches import write_batch
from perfsift.core.errors import ConfigError
from perfsift.core.model import Profile
from perfsift.profiler.agent import delivery
from perfsift.profiler.agent.delivery import LocalStore, Server, Uploader
from perfsift.profiler.agent.spool import Spool
from perfsift.store import Store
from tests.daemons import eventually, mock_server


@pytest.fixture
def spool(tmp_path):
    spool = Spool(tmp_path / "spool", 250)
    yield spool
    spool.close()


def test_a_full_spool_drops_its_oldest_and_counts_them(spool):
    for samples in (1, 2, 4):
        spool.add(bytes(100), samples)
    spool.add(bytes(251), 8)
    assert list(spool.waiting().values()) == [2, 4]
    assert spool.losses["spool_full"] == 9
    assert sum(path.stat().st_size for path in spool.folder.iterdir()) == spool.size == 200


def test_a_spool_has_one_agent_at_a_time_and_outlives_it(spool):
    spool.add(b"a", 3)
    (spool.folder / "notes.txt").touch()
    (spool.folder / ".draft-1-1.batch").touch()
    with pytest.raises(ConfigError, match="another agent"):
        Spool(spool.folder, 250)
    spool.close()
    again = Spool(spool.folder, 250)
    again.close()
    assert again.waiting() == spool.waiting()
    assert {path.name for path in spool.folder.iterdir()} - {path.name for path in spool.waiting()} == {
        "notes.txt",
        ".agent.lock",
    }


def test_a_disk_that_fails_costs_samples_and_not_the_agent(spool):
    spool.folder.rename(spool.folder.with_name("gone"))
    spool.folder.touch()
    spool.add(b"a", 3)
    assert (spool.waiting(), spool.losses["spool_error"]) == ({}, 3)


def test_only_a_receipt_or_a_final_refusal_moves_the_spool_on(spool, monkeypatch):
    """The replies are those that proxies and other servers give."""
    receipt = (200, '{"samples": 2}')
    replies = [
        (503, '{"code": "unavailable", "message": "busy"}'),
        (200, "<html>Welcome</html>"),
        (200, '{"samples": 1}'),
        (302, ""),
        (400, "<html>Bad request</html>"),
        (401, '{"code": "unauthenticated", "message": "no token"}'),
        receipt,
        (400, '{"code": "invalid_argument", "message": "its clock is wrong"}'),
        receipt,
    ]
    bodies = []
    monkeypatch.setattr(delivery, "FIRST_RETRY", 0.001)
    for body in (b"a", b"b", b"c"):
        spool.add(body, 2)
    with mock_server(lambda body: bodies.append(body) or replies.pop(0)) as url:
        uploader = Uploader(spool, Server(url))
        eventually(lambda: not spool.waiting())
        uploader.finish(60)
    assert b"".join(bodies) == b"aaaaaaabc"
    assert (uploader.failures, spool.delivered, spool.losses["refused"], uploader.is_alive) == (6, 4, 2, False)
    assert [path.read_bytes() for path in spool.folder.glob("*.refused")] == [b"b"]


def test_a_server_of_the_last_release_gets_whole_stacks(tmp_path):
    def answer(body):
        sent.append(json.loads(gzip.decompress(body)))
        message = "the request: this is not a batch of version 1 at 'version' (Input should be 1)."
        refusal = 400, json.dumps({"code": "invalid_argument", "message": message})
        return (200, '{"samples": 5}') if sent[-1]["version"] == 1 else refusal

    sent, profile = [], Profile.from_counts({(7, ("a", "b")): 2, (7, ("a", "c")): 3}, origin="first")
    (path := tmp_path / "batch").write_bytes(write_batch([("shop", profile)]))
    with mock_server(answer) as url:
        assert Server(url).send({path: 5}) == {}
    [new], [old] = (batch["profiles"] for batch in sent)
    assert (new["shared"], new["stacks"]) == ([0, 1], [[0, 1], [2]])
    assert old == {key: value for key, value in new.items() if key != "shared"} | {"stacks": [[0, 1], [0, 2]]}


def test_damaged_batches_are_counted_and_hold_up_no_other(tmp_path):
    def batch(origin):
        return write_batch([("shop", Profile.from_counts({(1_700_000_000, ("main", "work")): 1}, origin=origin))])

    chance, whole = random.Random(0), batch("first")
    damaged = [b"", bytes(99), whole[:-1], whole + whole, gzip.compress(b"[" * 99_999)]
    damaged += [whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :] for at in chance.sample(range(10, 99), 20)]
    with closing(Spool(tmp_path / "spool", 10**6)) as spool:
        for body in (whole, *damaged, batch("last")):
            spool.add(body, 1)
        Uploader(spool, LocalStore(Config(store=tmp_path / "store"))).finish(120)
    assert (spool.waiting(), spool.delivered, spool.losses["refused"]) == ({}, 2, len(damaged))
    assert Store(tmp_path / "store").merged("shop") == {("main", "work"): 2}
