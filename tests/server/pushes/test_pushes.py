import gzip
import json
import time

import pytest
from fastapi.testclient import TestClient
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.config import Config
from perfsift.core import batches
from perfsift.core.errors import InputError, StoreError
from perfsift.core.model import Profile
from perfsift.server.app import make_app
from perfsift.server.pushes.intake import check
from perfsift.server.web import guard
from perfsift.store import Store, inbox
from perfsift.store.inbox import Inbox, take_in

PUSH = "/api/v1/push"
PROFILE = {"service": "shop", "origin": "a", "frames": ["main"], "stacks": [[0]], "samples": [[0, 1772000000, 1]]}


def written(**changes):
    return json.dumps({"version": 1, "profiles": [PROFILE | changes]})


def test_a_batch_counts_once_however_often_it_comes(client, batch, stored):
    for origin in "aab":
        assert client.post(PUSH, content=batch(origin)).json() == {"samples": 5}
    assert stored() == {"main;work": 10}
    client.post(PUSH, content=batch("b"))
    assert stored() == {"main;work": 10}
    assert "perfsift_server_samples_total 20.0" in client.get("/metrics").text


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        ("", 400, "not a batch"),
        ("<html>", 400, "not a batch"),
        (written().replace('"version": 1', '"version": 3'), 400, "version"),
        (written(shared=[1]), 400, "depth of the stack before"),
        (written(shared=[0, 0]), 400, "a number for each stack"),
        (written(shared=[0, *[3000] * 2000], stacks=[[0] * 3000, *[[0]] * 2000]), 413, "4,000,000 frames"),
        (written(stacks=[[0] * 2000 + [1]]), 400, "a frame that is not listed"),
        (written(stacks=[[0] * 2000, []]), 400, "at least 1 item"),
        (written(stacks=[[0] * 2000 + [-1]]), 400, "greater than or equal to 0"),
        (written(samples=[[0, 1772000000, 1]] * 200 + [[0, 1772000000]]), 400, "three numbers"),
        (written(samples=[[0, 1772000000, 0]] * 200), 400, "greater than 0"),
        (written(stacks=[[1]]), 400, "a frame that is not listed"),
        (written(samples=[[1, 1772000000, 1]]), 400, "a stack that is not listed"),
        (written(samples=[[0, 1772000000, -1]]), 400, "greater than 0"),
        (written(samples=[[0, int(time.time()) + 7200, 1]]), 400, "Correct the clock"),
        (written(labels={str(key): "" for key in range(33)}), 400, "at most 32"),
        (written(service="é" * 200), 400, "too long"),
        (written(samples=[[0, day * 86400, 1] for day in range(9)]), 413, "8 days"),
        (written(frames=["x" * 2000], stacks=[[0] * 140_000]), 413, "spell out"),
        ("[]," * 500_001, 413, "500,000 lists"),
        ("0," * 4_000_001, 413, "4,000,000 values"),
        (written(samples=[[0, 1772000000, 2**39]] * 3), 413, "Give counts of samples"),
        (written(samples=[[0, 1772000000, 2**70]]), 413, "Give counts of samples"),
        (gzip.compress(written().encode())[:-9], 400, "cut short"),
        (gzip.compress(bytes(33 << 20), 1), 413, "inflates to more than 32 MiB"),
        (bytes((8 << 20) + 1), 413, "over 8 MiB"),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_a_refusal_says_why_and_keeps_nothing(client, config, body, status, reason):
    reply = client.post(PUSH, content=body)
    assert reply.status_code == status
    assert reason in reply.json()["message"]
    assert Inbox(Store.of(config)).waiting() == []


def test_a_long_frame_is_shortened_as_in_a_file(client, batch, stored):
    frame = f"Map<{'Key, ' * 9000}>::find (libshop.so)"
    client.post(PUSH, content=batch(stacks=[(frame,)]))
    client.post("/ingest?name=shop", content=f"{frame} 1")
    [(kept, count)] = stored().items()
    assert (len(kept), kept[:8], kept[-20:], count) == (2000, "Map<Key,", ">::find (libshop.so)", 6)


def test_a_body_without_a_length_is_limited_too(client):
    assert client.post(PUSH, content=(bytes(1 << 20) for _ in range(9))).status_code == 413


def test_bodies_in_hand_are_limited_together(client, batch, monkeypatch):
    monkeypatch.setattr(guard, "MOST_HELD_BYTES", 1000)
    assert client.post(PUSH, content=bytes(1001)).status_code == 503
    assert client.post(PUSH, content=batch()).status_code == 200


def test_a_full_inbox_asks_for_patience(tmp_path, batch):
    client = TestClient(make_app(Config(store=tmp_path, server={"inbox_size": "0.1kB"})), base_url="http://localhost")
    assert [client.post(PUSH, content=batch(origin)).status_code for origin in "ab"] == [200, 503]


def test_what_cannot_be_written_is_not_acknowledged(client, config, batch, stored):
    config.store.mkdir()
    (config.store / "inbox").touch()
    reply = client.post(PUSH, content=batch("a"))
    assert (reply.status_code, reply.json()["code"]) == (503, "unavailable")
    assert str(config.store) not in reply.text
    (config.store / "inbox").unlink()
    assert client.post(PUSH, content=batch("b")).status_code == 200
    assert stored() == {"main;work": 5}


def test_a_move_that_was_cut_short_is_made_again_in_other_portions(config, batch, stored, monkeypatch):
    box = Inbox(Store.of(config))
    for origin in "abc":
        box.add([batch(origin), batch(origin.upper())])
    kept = {path: path.read_bytes() for path in box.waiting()[1:]}
    take_in(config)
    for path, data in kept.items():
        path.write_bytes(data)
    monkeypatch.setattr(inbox, "_FRAMES_AT_ONCE", 1)
    assert stored() == {"main;work": 30}
    assert box.waiting() == []


def test_a_service_that_cannot_be_written_holds_up_no_other(config, batch, stored):
    store = Store.of(config)
    Inbox(store).add([batch(service="ads"), batch(service="shop")])
    (obstacle := config.store / "services/ads").parent.mkdir()
    obstacle.touch()
    for _ in range(2):
        with pytest.raises(StoreError):
            take_in(config)
        assert store.merged("shop") == {("main", "work"): 5}
    obstacle.unlink()
    assert stored("ads") == stored("shop") == {"main;work": 5}


def test_a_damaged_file_is_named_and_its_sound_batches_are_taken(config, batch, stored, caplog):
    box = Inbox(Store.of(config))
    box.add([batch("a"), batch("b")[:-5], batch("c"), batch("d")])
    [path] = box.waiting()
    path.write_bytes(path.read_bytes()[:-20] + bytes(5000))
    assert stored() == {"main;work": 10}
    assert str(path.with_suffix(".damaged")) in caplog.text
    assert path.with_suffix(".damaged").exists()


def large(origin, last_frame=70_000):
    frames = ["main", *(f"f{number}" for number in range(1, last_frame + 1))]
    samples = [[number, 1772000000 + number % 7, 1 + number % 3] for number in range(9000)]
    stacks = [[0, last_frame - number % 3] for number in range(9000)]
    return written(origin=origin, frames=frames, stacks=stacks, samples=samples).encode()


@pytest.mark.parametrize("last_frame", [3, 70_000])  # in two bytes, and in four
def test_a_large_push_is_parsed_once_and_stored_as_it_was_sent(config, stored, monkeypatch, last_frame):
    box, body = Inbox(Store.of(config)), large("a", last_frame)
    box.add([check(body, box.store).batch])
    expected = {f"main;f{last_frame - rest}": 3000 * (1 + rest) for rest in range(3)}
    with monkeypatch.context() as patch:
        patch.setattr(batches, "lifted", lambda *_: pytest.fail("it was parsed again"))
        assert stored() == expected
    box.add([body])
    assert stored() == expected


@pytest.mark.parametrize("place", [0, 9, 13, 100, -1])
def test_a_damaged_large_push_is_set_aside_and_the_next_is_taken(config, batch, stored, place):
    box = Inbox(Store.of(config))
    damaged = bytearray(entry := check(large("a", 3), box.store).batch)
    damaged[place] ^= 1
    box.add([bytes(damaged), entry[:place] or b"?", batch("b")])
    assert stored() == {"main;work": 5}
    assert len(list(box.folder.glob("*.damaged"))) == 1


def test_the_form_in_which_pushes_wait_is_not_taken_as_a_push(config, client):
    assert client.post(PUSH, content=check(large("a", 3), Store.of(config)).batch).status_code == 400


def test_a_large_profile_is_cut_into_pieces_that_add_up(monkeypatch):
    monkeypatch.setattr(batches, "_PIECE_FRAMES", 100)
    counts = {(second, ("main", f"f{number}")): number + 1 for number in range(50) for second in (1, 2)}
    whole = Profile.from_counts(counts, origin="a")
    read = [batches.read_batch(batches.write_batch([("shop", piece)]), "") for piece in batches.pieces(whole)]
    assert max(len(one.profiles[0].stacks) for one in read) == 10
    assert {k: v for one in read for k, v in one.by_service()["shop"][0].merged().items()} == whole.merged()


VALUES = st.recursive(st.none() | st.integers(-1, 2) | st.integers() | st.text(max_size=3), st.lists, max_leaves=6)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.dictionaries(st.sampled_from([*PROFILE, "labels", "revision", "period_ns"]), VALUES, max_size=2))
def test_any_batch_is_read_or_clearly_refused(changes):
    try:
        batch = batches.read_batch(written(**changes).encode(), "a batch")
    except InputError:
        return
    assert sum(one.samples for some in batch.by_service().values() for one in some) == batch.samples


def test_changes_come_alone_in_lists_and_as_lines(client):
    url = "/api/v1/changes?service=shop"
    deploy = {"time": "2026-03-02T14:30:00Z", "kind": "deploy", "revision": "1234e56"}
    flag = {
        "time": "2026-03-01T00:00:00Z",
        "kind": "config",
        "id": "7",
        "title": "Größe",
        "description": "",
        "author": "",
    }
    assert client.post(url, content=json.dumps(deploy, indent=2).replace('"1234e56"', "1234e56")).json() == {
        "records": 1
    }
    assert client.post(url, json=[deploy, flag]).json() == {"records": 2}
    assert client.post(url, content=f"\ufeff{json.dumps(deploy)}\r\n{json.dumps(flag)}\r\n").json() == {"records": 2}
    assert client.get(url).json() == {"changes": [flag, deploy]}
    assert client.get("/api/v1/changes?service=ads").json() == {"changes": []}

    assert client.request("DELETE", url, json=deploy).json() == {"records": 1}
    client.post(url, json={"kind": "deploy", "revision": "now"})
    assert [one.get("revision") for one in client.get(url).json()["changes"]] == [None, "now"]


@pytest.mark.parametrize(
    ("query", "body", "reason"),
    [
        ("", '{"kind": "deploy", "revision": "a"}', "query.service"),
        ("?service=shop", '{"kind": "deploy"}', '"revision" is missing'),
        ("?service=shop", '[{"time": "2026-03-02", "kind": "deploy", "revision": "a"}, 7]', "not a JSON object"),
        ("?service=shop", '{"time": "soon", "kind": "deploy", "revision": "a"}', "is not a time"),
        ("?service=shop", "[" * 100_000, "not valid JSON"),
        ("?service=shop", "", "no record"),
    ],
    ids=range(6),
)
def test_a_wrong_change_is_refused_with_all_that_came_with_it(client, query, body, reason):
    reply = client.post(f"/api/v1/changes{query}", content=body)
    assert reply.status_code == 400
    assert reason in reply.json()["message"]
    assert client.get("/api/v1/changes?service=shop").json() == {"changes": []}


def test_the_description_has_every_body_and_no_loose_reference(client):
    reply = client.get("/openapi.json")
    description = reply.json()
    for path in (PUSH, "/api/v1/changes", "/ingest", "/push.v1.PusherService/Push"):
        assert description["paths"][path]["post"]["requestBody"]["content"]
    names = {text.partition('"')[0] for text in reply.text.split('"$ref":"')[1:]}
    assert "#/components/schemas/BatchProfile" in names
    assert names <= {f"#/components/schemas/{name}" for name in description["components"]["schemas"]}
