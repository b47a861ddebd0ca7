"""Against a real SeaweedFS."""

import json
import pickle
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config
from perfsift.core.errors import StoreError
from perfsift.server.app import make_app
from perfsift.state import State
from perfsift.store import Store, Written, conditional
from perfsift.store.disks import Bucket
from perfsift.store.layout import ServiceFiles
from perfsift.store.locks import LostLeaseError
from perfsift.store.reading import Span
from tests.operations.test_backups import check_round_trip
from tests.store.test_migration import OLD

T = 600_000 * 2880
KEY, SECRET = "perfsift", secrets.token_hex(16)


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@pytest.fixture(scope="module")
def endpoint(tool):
    with running_s3(tool) as url:
        yield url


@contextmanager
def running_s3(tool):
    """Yields its URL. It has the bucket `profiles`, whose keys are in the environment meanwhile."""
    names = [f"{server}.port{kind}" for server in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    user = {"name": KEY, "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, pytest.MonkeyPatch.context() as patch:
        Path(folder, "users.json").write_text(json.dumps({"identities": [user]}))
        flags = ports | {
            "dir": folder,
            "ip": "127.0.0.1",
            "master.telemetry": "false",
            "master.peers": "none",
            "master.volumeSizeLimitMB": 16,
            "volume.max": 32,
            "volume.minFreeSpace": 0,
            "s3": "true",
            "s3.config": "users.json",
            "s3.port.iceberg": 0,
            "s3.localSocket": f"{folder}/s3.sock",
            "filer.localSocket": f"{folder}/filer.sock",
        }
        command = [tool("weed"), "server", *(f"-{name}={value}" for name, value in flags.items())]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
            try:
                patch.setenv("AWS_ACCESS_KEY_ID", KEY)
                patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
                patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
                make_bucket(url := f"http://127.0.0.1:{ports['s3.port']}", server)
                yield url
            finally:
                server.kill()
                for port in ports.values():
                    for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                        path.unlink()


def make_bucket(url, server):
    from pyarrow import fs

    once = fs.AwsStandardS3RetryStrategy(1)
    files = fs.S3FileSystem(region="us-east-1", endpoint_override=url, allow_bucket_creation=True, retry_strategy=once)
    deadline = time.monotonic() + 120
    while True:
        try:
            files.create_dir("profiles")
            with files.open_output_stream("profiles/ready") as upload:
                upload.write(b"x" * 4096)
            return
        except OSError:
            if server.poll() is not None or time.monotonic() > deadline:
                raise
            time.sleep(0.2)


@pytest.fixture
def machine(endpoint, tmp_path):
    """The one store, as a machine with a state of its own opens it."""
    address = f"s3://profiles/{secrets.token_hex(4)}/my store"
    return lambda name="one": Store.of(Config(store=address, s3={"endpoint": endpoint, "state": tmp_path / name}))


def test_a_store_is_written_compacted_and_read_as_on_a_disk(machine, profile, seen):
    store, name = machine(), "it's a/größe%?"
    batches = [[profile([(T + second, "a;b", 2)], revision="v1")] for second in range(3)]
    for batch in batches:
        store.write(name, batch, 10)
    span = pickle.loads(pickle.dumps(Span.of(store.files(name), T, T + 10, 10)))
    assert store.compact(name).parts_after == 1
    assert span.series().own.sum() == 6
    assert store.write(name, batches[1], 10) == Written(0, 2)
    assert (store.services(), store.extent(name), seen(store, name)) == ([name], (T, T + 2), {("a", "b"): 6})
    assert list(store.root.rglob("*.parquet")) == []


def test_the_commands_work_and_keep_their_state_beside_the_settings(endpoint, perfsift, tmp_path):
    (tmp_path / "pipeline.yaml").write_text(f"store: s3://profiles/commands\ns3: {{endpoint: '{endpoint}'}}\n")
    (tmp_path / "cpu.folded").write_text("main;work 7\n")
    assert perfsift("ingest", "--service", "shop", "cpu.folded").status == 0
    assert perfsift("export", "--service", "shop", "--format", "folded").out == "main;work 7\n"
    assert [perfsift(command).status for command in ("scan", "compact", "report")] == [0, 0, 0]
    assert (tmp_path / "state/state.sqlite").exists()


def test_two_machines_at_once_store_everything_once(machine, profile, seen):
    def work(name):
        store = machine(name)
        written = [store.write("shop", [profile([(T + second, "a", 1)])], 10) for second in range(3)]
        store.compact("shop")
        return sum(one.samples for one in written)

    with ThreadPoolExecutor(2) as pool:
        assert sum(pool.map(work, ["one", "two"])) == 3
    assert seen(machine()) == {("a",): 3}


def test_the_lease_of_a_machine_that_died_lapses(machine):
    store = machine()
    (store.folder / "locks" / "shop" / "compact").write_text("dead", "")
    assert store.compact("shop", wait=False) is None
    assert replace(store, lease=0.5).compact("shop").parts_after == 0


def test_a_damaged_file_is_set_aside_and_a_newer_store_is_refused(machine, profile, seen):
    store = machine()
    store.write("shop", [profile([(T, "a", 1), (T + 2880, "b", 2)])], 10)
    (store.files("shop").folder / "stacks").write_text(f"{store.files('shop').names('stacks')[0]}.parquet", "torn")
    assert store.merged("shop") == {("[lost]",): 1, ("b",): 2}
    assert "s3://profiles/" in store.losses("shop", T, T + 10)[0]
    assert store.write("shop", [profile([(T, "a", 1), (T + 2880, "b", 2)])], 10).samples == 1
    assert seen(store) == {("a",): 1, ("b",): 2}
    store.folder.write_text("format", "3\n")
    with pytest.raises(StoreError, match=r"format 3.*Upgrade"):
        machine("two")


def test_wrong_keys_are_named(machine, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    monkeypatch.setattr(Bucket, "of", Bucket.of.__wrapped__)
    with pytest.raises(StoreError, match=r"s3://profiles/.*cannot read the store.*AWS_SECRET_ACCESS_KEY"):
        machine()


def test_two_machines_migrate_a_store_of_format_1_once(machine, seen, tmp_path):
    bucket = machine("empty").folder
    for path in filter(Path.is_file, [OLD / "format", *OLD.glob("services/jobs/*/*")]):
        with bucket.disk.creating(f"{bucket.path}/{path.relative_to(OLD)}") as draft:
            draft.write(path.read_bytes())
    shutil.copytree(OLD, tmp_path / "one", ignore=shutil.ignore_patterns("services"))
    with ThreadPoolExecutor(2) as pool:
        one, two = pool.map(machine, ["one", "two"])
    assert seen(one, "jobs", 600) == seen(two, "jobs", 600) == {("main (a.py)",): 11}
    assert (bucket.read_text("format"), one.local.read_text("format")) == ("2\n", "2\n")
    assert [each.subroutine for each in State(one).regressions.all()] == ["app::digest"]


@pytest.mark.parametrize("work", ["compact", "write"])
def test_a_machine_that_lost_its_lease_cannot_commit(machine, profile, seen, monkeypatch, work):
    stale, other, batch = machine("one"), machine("two"), [profile([(T + 5, "a", 1)])]
    for second in range(2):
        stale.write("shop", [profile([(T + second, "a", 1)])], 10)
    commit = ServiceFiles.commit

    def suspended(files, add=(), remove=()):
        if add and (work == "write" or not add[0].endswith("-joined")):
            monkeypatch.undo()
            (stale.folder / "locks" / "shop" / work).delete_older(2**40)  # the lease lapses
            other.write("shop", batch, 10)
            other.compact("shop")
        commit(files, add, remove)

    monkeypatch.setattr(ServiceFiles, "commit", suspended)
    if work == "write":
        assert stale.write("shop", batch, 10) == Written(0, 1)
    else:
        with pytest.raises(LostLeaseError):
            stale.compact("shop")
    assert seen(other) == {("a",): 3}
    other.compact("shop")
    assert seen(other) == {("a",): 3}
    assert len((other.files("shop").folder / "totals").names()) == 1


def test_a_commit_whose_reply_is_lost_counts_once(machine, profile, seen, monkeypatch):
    swap = conditional.swap
    monkeypatch.setattr(conditional, "swap", lambda *request: swap(*request) and swap(*request))
    assert machine().write("shop", [profile([(T, "a", 1)])], 10) == Written(1, 0)
    assert seen(machine()) == {("a",): 1}


def test_a_server_that_ignores_conditions_is_refused(machine, profile, monkeypatch):
    monkeypatch.setattr(conditional, "swap", lambda *_: '"written"')
    with pytest.raises(StoreError, match="ignores the condition"):
        machine().write("shop", [profile([(T, "a", 1)])], 10)


@pytest.mark.parametrize("lost", ["manifest", "totals"])
def test_a_lost_manifest_or_file_of_totals_loses_nothing(machine, profile, seen, lost):
    (store := machine()).write("shop", [profile([(T, "a", 1)])], 10)
    if lost == "manifest":
        store.files("shop").folder.write_text("manifest.json", "torn")
    else:
        (store.files("shop").folder / "totals").delete_older(2**40)
    store.write("shop", [profile([(T + 1, "a", 1)])], 10)
    assert seen(store) == {("a",): 2}


def test_without_a_shared_state_only_the_server_that_scans_takes_deploys(endpoint, tmp_path):
    def post(name, schedule):
        s3 = {"endpoint": endpoint, "state": tmp_path / name}
        app = make_app(Config(store="s3://profiles/deploys", s3=s3, server={"schedule": schedule}))
        deploy = {"kind": "deploy", "revision": "3f2a9c1"}
        return (
            TestClient(app, base_url="http://localhost").post("/api/v1/changes?service=shop", json=deploy).status_code
        )

    asked = [("two", False), ("one", True), ("two", False), ("two", True), ("one", False)]
    assert [post(*server) for server in asked] == [409, 200, 409, 409, 200]


def test_a_busy_bucket_is_backed_up_and_restored_into_another(endpoint, perfsift, monkeypatch, database):
    settings = "store: s3://profiles/{0}\ns3: {{endpoint: '{1}', state: {0}}}\n".format
    check_round_trip(perfsift, monkeypatch, settings("old", endpoint) + f"state: {database}", settings("new", endpoint))
