import base64
import gzip
import itertools
import json
import subprocess
import time
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from perfsift.ingest.jfr.reading import LabelsSnapshot
from perfsift.ingest.pprof import Pprof
from perfsift.server.pyroscope.connect import PushRequest
from perfsift.store import Store, inbox
from perfsift.store.inbox import Inbox
from perfsift.store.inbox_entries import read_entry
from tests.daemons import eventually
from tests.ingest.jfr_files import chunk
from tests.ingest.test_jfr import BUFFER, sample
from tests.ingest.test_types import go_heap

TIME = 1_772_000_000
CONNECT = "/push.v1.PusherService/Push"
PROTO = {"Content-Type": "application/proto"}
STACK = "main (app.py);work (app.py)"


def pprof(kind="cpu", unit="nanoseconds", values=(10**9,), period=20_000_000, label=None):
    """The last sample carries the label."""
    strings = ["", kind, unit, "main", "work", "app.py", "cpu", "nanoseconds", *(label or ())]
    message = Pprof(string_table=[text.encode() for text in strings], time_nanos=TIME * 10**9, period=period)
    message.sample_type.add(type=1, unit=2)
    message.period_type.type, message.period_type.unit = 6, 7
    for number in (1, 2):
        message.function.add(id=number, name=2 + number, filename=5)
        message.location.add(id=number).line.add(function_id=number)
    for value in values:
        last = message.sample.add(location_id=[2, 1], value=[value])
    if label:
        last.label.add(key=8, str=9)
    return message.SerializeToString()


def push_request(*profiles, **labels):
    request = PushRequest()
    for number, (kind, profile) in enumerate(profiles):
        series = request.series.add()
        for name, value in {"__name__": kind, "service_name": "shop", **labels}.items():
            series.labels.add(name=name, value=value)
        series.samples.add(raw_profile=profile, ID=str(number))
    return request.SerializeToString()


@pytest.fixture
def taken(config):
    """The profiles that wait in the inbox, where each push has a file of its own."""

    def profiles():
        files = Inbox(Store.of(config)).waiting()
        return [profile for path in files for profile in read_entry(path.read_bytes()[4:], "").profiles]

    return profiles


def test_one_odd_label_key_does_not_get_a_profile_refused(client, taken, stored):
    body = pprof("samples", "count", (3, 4), label=("job-kind", "x"))
    assert client.post("/ingest?name=shop&format=pprof", content=body).status_code == 200
    assert [one.labels for one in taken()] == [{}, {"job-kind": "x"}]
    assert stored() == {STACK: 7}


@pytest.mark.parametrize(
    ("query", "body"),
    [
        ("format=pprof", pprof("samples", "count", (50,))),
        ("format=pprof", pprof()),
        ("format=pprof&sampleRate=50", pprof(period=0)),
        ("sampleRate=50", "main;work 50"),
        ("sampleRate=50&units=nanoseconds", "main;work 1000000000"),
        ("sampleRate=50&units=microseconds", "main;work 1000000"),
        ("sampleRate=50&format=lines", "main;work\n" * 50),
    ],
    ids=range(7),
)
def test_counts_and_nanoseconds_give_the_same_samples_and_time(client, taken, query, body):
    assert client.post(f"/ingest?name=shop&{query}", content=body).status_code == 200
    [profile] = (one.profile() for one in taken())
    assert (profile.samples, profile.samples * profile.period_ns) == (50, 10**9)


@pytest.mark.parametrize(("name", "service"), [("shop{}", "shop"), ("shop-{zone=}", "shop-")])
@pytest.mark.parametrize("file", ["profile.pprof", None])
def test_a_form_is_pprof(client, stored, name, service, file):
    parts = {"profile": (file, gzip.compress(pprof())), "sample_type_config": ("config.json", "{}")}
    reply = client.post("/pyroscope/ingest", params={"name": name}, files=parts)
    assert (reply.status_code, reply.content) == (200, b"")
    assert stored(service) == {STACK: 50}


@pytest.mark.parametrize(
    ("name", "service", "labels", "revision"),
    [
        ("shop.cpu", "shop", {}, None),
        ("com.example.shop", "com.example.shop", {}, None),
        (" a/b { k = 1 , k=2, e=, u=x=y,} ", "a/b", {"k": "2", "u": "x=y"}, None),
        ("x{service_name=shop,__session_id__=1,service_git_ref=3f2a}", "shop", {}, "3f2a"),
        ("shop{service_git_ref=HEAD,k=" + "v" * 300 + "}", "shop", {"k": "v" * 255}, None),
    ],
    ids=range(5),
)
def test_names_and_labels(client, taken, name, service, labels, revision):
    client.post("/ingest", params={"name": name}, content="main;work 1")
    assert [(one.service, one.labels, one.revision) for one in taken()] == [(service, labels, revision)]


@pytest.mark.parametrize(
    ("text", "second"),
    [(TIME, TIME), (TIME * 10**3, TIME), (TIME * 10**6, TIME), (TIME * 10**9 + 5, TIME), ("20260302", 1772409600)],
)
def test_times_in_any_unit(client, taken, text, second):
    client.post(f"/ingest?name=shop&from={text}&sampleRate=fast", content="main;work 1")
    assert [(one.samples[0][1], one.period_ns) for one in taken()] == [(second, 10**7)]


def test_a_time_relative_to_now(client, taken):
    before = int(time.time())
    client.post("/ingest?name=shop&from=now-1h", content="main;work 1")
    assert before <= taken()[0].samples[0][1] + 3600 <= time.time()


def test_equal_pushes_of_unlabelled_clients_are_all_kept_and_their_retries_are_not(client, stored):
    for address in ("192.0.2.1:5001", "192.0.2.1:5002, 192.0.2.9", "192.0.2.2"):
        sender = {"X-Forwarded-For": address}
        client.post(f"/ingest?name=text&from={TIME}", content="main;work 1", headers=sender)
        client.post(CONNECT, content=push_request(("process_cpu", pprof())), headers=PROTO | sender)
    for milliseconds in (120, 120, 740):
        client.post(f"/ingest?name=workers&from={TIME}{milliseconds}", content="main;work 1")
    assert (stored("text"), stored("workers"), stored()) == ({"main;work": 2}, {"main;work": 2}, {STACK: 100})


def test_a_retry_counts_once_and_a_steady_program_every_time(client, stored):
    for _ in range(2):
        client.post(f"/ingest?name=retried&from={TIME}", content="main;work 1")
        client.post("/ingest?name=steady", content="main;work 1")
        client.post(CONNECT, content=push_request(("process_cpu", pprof())), headers=PROTO)
    assert (stored("retried"), stored("steady"), stored()) == ({"main;work": 1}, {"main;work": 2}, {STACK: 50})


@pytest.mark.parametrize(
    ("query", "body", "status", "reason"),
    [
        ("name=shop&format=pprof", "<html><body>Bad gateway</body></html>", 422, "not pprof"),
        ("name=shop", "<html><body>Bad gateway</body></html>", 422, "the profile"),
        ("name=shop&format=pprof", gzip.compress(bytes(17 << 20), 1), 413, "16 MiB"),
        ("name=shop&format=pprof", b"\x12\0" * 200_001, 413, "200,000 records"),
        ("name=shop&format=lines", "a\r" * 200_001, 413, "200,000 records"),
        ("name=shop", "a;" * 3_000_001 + "a 1", 413, "3,000,000 frames"),
        ("name=shop&format=speedscope", "[]," * 500_001, 413, "500,000 lists"),
        ("name=shop", f"a {2**41}", 413, "Give counts of samples"),
        ("name=shop&format=lines", pprof(), 422, "add `format=pprof`"),
        ("name=shop&format=trie", "x", 400, "does not read trie"),
        ("name=shop&format=jfr", "FLR", 422, "JFR file is damaged"),
        ("", "a 1", 400, "name: it is missing"),
        ("name=shop{a", "a 1", 400, "not an application with labels"),
        ("name=shop&from=soon", "a 1", 400, "from: 'soon' is not a time"),
        (f"name=shop&from={int(time.time()) + 7200}", "a 1", 422, "Correct the clock"),
        ("name=shop{" + ",".join(f"k{key}=v" for key in range(33)) + "}", "a 1", 413, "33 labels"),
    ],
    ids=itertools.count(),
)
def test_a_refusal_names_its_reason_and_keeps_nothing(client, taken, query, body, status, reason):
    reply = client.post(f"/ingest?{query}", content=body)
    assert reply.status_code == status
    assert reason in reply.json()["message"]
    assert taken() == []


def test_the_log_has_the_first_of_many_refusals(client, caplog):
    for _ in range(3):
        client.post(f"/ingest?name=shop&from={int(time.time()) + 7200}", content="a 1")
    [line] = [one.getMessage() for one in caplog.records if one.name.startswith("perfsift")]
    assert line.startswith("/ingest from testclient got 422: ")
    assert line.endswith("Correct the clock that is wrong.")


@pytest.mark.parametrize(
    ("path", "body", "type", "total"),
    [
        ("/ingest?name=shop&format=pprof", pprof("wall"), "wall", 50),
        ("/ingest?name=shop.wall&format=pprof", pprof("samples", "count", (5,)), "wall", 5),
        ("/ingest?name=shop.wall", "main;work 1", "wall", 1),
        ("/ingest?name=shop{__name__=wall}&format=lines", "main;work", "wall", 1),
        ("/ingest?name=shop&format=pprof", pprof("inuse_space", "bytes"), "heap", 10**9),
        ("/ingest?name=shop&format=pprof", pprof("alloc-size", "bytes"), "alloc", 10**9),
        ("/ingest?name=shop.alloc_space&units=bytes", "main;work 1000000", "alloc", 10**6),
        ("/ingest?name=shop.mutex_duration&units=lock_nanoseconds", "main;work 7000", "wait", 7),
        ("/ingest?name=shop&units=lock_nanoseconds", "main;work 7000", "wait", 7),
        (CONNECT, push_request(("process_cpu", pprof("wall"))), "wall", 50),
        (CONNECT, push_request(("wall", pprof("samples", "count", (5,)))), "wall", 5),
        (CONNECT, push_request(("memory", pprof("inuse_space", "bytes"))), "heap", 10**9),
        (CONNECT, push_request(("block", pprof("delay"))), "wait", 10**6),
    ],
    ids=itertools.count(),
)
def test_each_type_is_taken_in_its_own_unit(client, taken, path, body, type, total):
    reply = client.post(path, content=body, headers=PROTO)
    assert (reply.status_code, reply.headers.get("Perfsift-Skipped")) == (200, None)
    assert [(sent.type, sent.profile().samples) for sent in taken()] == [(type, total)]


def test_cumulative_pushes_count_from_the_first_on(client, taken):
    for minute, allocated in enumerate([10**12, 10**12 + 500, 10**12 + 700]):
        client.post(CONNECT, content=push_request(("memory", go_heap(allocated, 0, TIME + minute))), headers=PROTO)
    client.post(CONNECT, content=push_request(("memory", go_heap(30, 0)), __delta__="false"), headers=PROTO)
    client.post("/ingest?name=shop", files={"profile": go_heap(49, 0), "prev_profile": go_heap(40, 0)})
    assert [(sent.type, sent.profile().samples) for sent in taken()] == [("alloc", n) for n in (500, 200, 30, 9)]


@pytest.mark.parametrize(
    ("path", "body", "kind"),
    [
        ("/ingest?name=shop.alloc_objects", "main;work 1", "alloc_objects"),
        ("/ingest?name=shop&units=bytes", "main;work 1", "bytes"),
        (CONNECT, push_request(("memory", pprof("alloc_objects", "count"))), "alloc_objects"),
        ("/ingest?name=shop.goroutine", "main;work 1", "goroutine"),
        ("/ingest?name=shop.cpu&units=lock_nanoseconds", "main;work 1", "lock_nanoseconds"),
        ("/ingest?name=shop&units=%E8%A8%88%0D%0Ax", "main;work 1", "\\u8a08\\r\\nx"),
    ],
    ids=itertools.count(),
)
def test_what_is_not_stored_is_skipped_visibly(client, taken, caplog, path, body, kind):
    for _ in range(2):
        reply = client.post(path, content=body, headers=PROTO)
    assert (reply.status_code, taken()) == (200, [])
    assert reply.headers["Perfsift-Skipped"].startswith(f"1 profile skipped: this is a profile of '{kind}', which")
    assert reply.text == ("" if path == CONNECT else reply.headers["Perfsift-Skipped"])
    assert caplog.text.count("skipping profiles that 'shop' sends") == 1
    assert "perfsift_server_skipped_profiles_total 2.0" in client.get("/metrics").text


def test_the_node_client_gives_its_cpu_time_without_idle(client, stored):
    message = Pprof.FromString(pprof("wall", values=()))
    message.string_table.extend([b"samples", b"count", b":(idle):0"])
    message.period_type.type = 1
    message.sample_type.insert(0, message.sample_type[0].__class__(type=8, unit=9))
    message.sample_type.add(type=6, unit=7)
    message.function.add(id=3, name=10)
    message.location.add(id=3).line.add(function_id=3)
    message.sample.add(location_id=[2, 1], value=[50, 10**9, 4 * 10**8])
    message.sample.add(location_id=[3], value=[300, 0, 10**8])
    client.post("/ingest?name=shop&format=pprof", content=message.SerializeToString())
    client.post(CONNECT, content=push_request(("wall", message.SerializeToString())), headers=PROTO)
    assert stored() == {STACK: 20 + 20}


def test_connect_takes_protobuf_and_json_packed_or_not(client, taken):
    packed = gzip.compress(push_request(("process_cpu", gzip.compress(pprof())), region="eu"))
    reply = client.post(CONNECT, content=packed, headers=PROTO | {"Content-Encoding": "gzip"})
    assert (reply.status_code, reply.headers["content-type"], reply.content) == (200, "application/proto", b"")

    labels = [{"name": "service_name", "value": "ads"}]
    samples = [{"rawProfile": base64.b64encode(pprof()).decode(), "ID": "1"}]
    reply = client.post(CONNECT, json={"series": [{"labels": labels, "samples": samples, "annotations": []}]})
    assert (reply.status_code, reply.json()) == (200, {})
    seen = [(one.service, one.labels, one.samples) for one in taken()]
    assert seen == [("shop", {"region": "eu"}, [(0, TIME, 50)]), ("ads", {}, [(0, TIME, 50)])]


def test_connect_takes_all_or_nothing(client, taken):
    reply = client.post(CONNECT, content=push_request(("process_cpu", pprof()), ("cpu", b"<html>")), headers=PROTO)
    assert (reply.status_code, reply.json()["code"]) == (400, "invalid_argument")
    assert client.post(CONNECT, content=b"", headers={"Content-Type": "application/grpc"}).status_code == 415
    halves = push_request(*[("process_cpu", gzip.compress(pprof() + b"\xa2\x06\x00" * (6 << 20), 1))] * 2)
    assert client.post(CONNECT, content=halves, headers=PROTO).status_code == 413
    assert taken() == []


FORM = b'--b\r\nContent-Disposition: form-data; name="profile"; filename="p"\r\n\r\n' + pprof() + b"\r\n--b--\r\n"
AS_JSON = json.dumps({"series": [{"labels": [{"name": "a", "value": "b"}], "samples": [{"rawProfile": ""}]}]}).encode()
REQUESTS = [
    ("/ingest", "multipart/form-data; boundary=b", FORM),
    ("/ingest", "text/plain", b"main;work 1\n"),
    (CONNECT, "application/proto", push_request(("process_cpu", pprof()))),
    (CONNECT, "application/json", AS_JSON),
]
WORDS = st.text("shop.{}=,now-19e ", max_size=22)


@settings(
    derandomize=True,
    deadline=None,
    max_examples=150,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(REQUESTS),
    st.dictionaries(st.sampled_from(["name", "from", "until", "sampleRate", "units"]), WORDS, max_size=1),
    st.integers(0, 250),
    st.binary(max_size=3),
)
def test_any_request_is_taken_or_clearly_refused(client, sound, query, at, noise):
    path, kind, body = sound
    at %= len(body)
    body = body[:at] + noise + body[at + len(noise) :]
    reply = client.post(path, params={"name": "shop"} | query, content=body, headers={"Content-Type": kind})
    assert reply.status_code == 200 or (reply.status_code in (400, 413, 422) and reply.json()["message"])


PROGRAM = """
import sys, time, pyroscope

def burn():
    for _ in range(100_000):
        pass

pyroscope.configure(
    application_name=sys.argv[1], server_address=sys.argv[2], tags={"region": "eu", "revision": "3f2a9c1"},
    basic_auth_username="anyone", basic_auth_password=sys.argv[3],
)
while True:
    with pyroscope.tag_wrapper({"endpoint": "/cart"}):
        burn()
    time.sleep(0.005)
"""


def test_real_clients_need_only_the_address(tmp_path, start, tool, config):
    """Both at once, since each waits up to ten seconds before it sends."""
    token, versions, store = "p" * 16, ("0.8", "1"), Store.of(config)
    pythons = [tool(f"pyroscope-{version}/bin/python") for version in versions]
    services = {f"shop-{version}": {"roots": [str(tmp_path)]} for version in versions}
    (tmp_path / "pipeline.yaml").write_text(json.dumps({"server": {"schedule": False}, "services": services}))
    (tmp_path / "shop.py").write_text(PROGRAM)
    server = start("serve", "--port", 0, env={"PERFSIFT_PUSH_TOKEN": token})

    def burnt(service):
        inbox.take_in(config)
        return [stack for stack in store.merged(service) if stack[-1].startswith("burn ")]

    with ExitStack() as stack:
        for version, python in zip(versions, pythons, strict=True):
            command = [python, "shop.py", f"shop-{version}", server.url, token]
            stack.callback(stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env={})).kill)
        for version in versions:
            found = eventually(lambda: burnt(f"shop-{version}"))  # noqa: B023
            assert ("[endpoint=/cart]", "<module> (shop.py)", "burn (shop.py)") in found
            assert [deploy.revision for deploy in store.deploys(f"shop-{version}", 600)] == ["3f2a9c1"]


def test_the_java_client_sends_jfr_and_its_labels_in_a_form(client, taken):
    strings = dict(enumerate([b"endpoint", b"/cart", b"tier", b"gold"], 1))
    labels = LabelsSnapshot(strings=[{"key": key, "value": text} for key, text in strings.items()])
    labels.contexts.add(key=7, value={"labels": [{"key": 1, "value": 2}, {"key": 3, "value": 4}]})
    recording = chunk(sample(context=7), sample(), BUFFER, settings={"event": "itimer", "interval": "10000000"})
    parts = {"jfr": ("jfr", gzip.compress(recording)), "labels": ("labels", gzip.compress(labels.SerializeToString()))}
    query = {"name": "shop{revision=3f2a}", "units": "samples", "from": TIME, "sampleRate": 100, "format": "jfr"}
    assert client.post("/ingest", params=query, files=parts).status_code == 200
    assert [(sent.type, sent.revision, sent.labels, sent.profile().stacks[0][0][:16]) for sent in taken()] == [
        ("cpu", "3f2a", {"tier": "gold"}, "[endpoint=/cart]"),
        ("cpu", "3f2a", {}, "shop/Cart$$Lambd"),
        ("alloc", "3f2a", {}, "shop/Cart$$Lambd"),
    ]


def test_old_dotnet_clients_give_their_functions_no_ids(client, stored):
    message = Pprof.FromString(pprof())
    for function in message.function:
        function.id = 0
    assert client.post("/ingest?name=shop", files={"profile": message.SerializeToString()}).status_code == 200
    assert stored() == {STACK: 50}
