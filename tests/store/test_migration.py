"""A store that the release of format 1 wrote, with frames that had several names each."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from perfsift.config import Config
from perfsift.core.batches import write_batch
from perfsift.core.model import Profile
from perfsift.core.units import format_time
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.folders import Folder
from perfsift.store.inbox import Inbox, take_in
from perfsift.store.reading import Span
from tests.needs import without_privileges
from tests.store import format_1_names as made
from tests.store.format_1_names import BIN, BINS, STEP, T

OLD = Path(__file__).with_name("format-1-names")
ID = "810f3532f9e0"
ROOTS = {"shop": ("/data/*",)}
STACKS = [
    ("main", "run", "app::serve", "app::digest"),
    ("main", "run", "app::serve", "app::parse"),
    ("main", "run", "App$$Lambda.run", "App.render"),
    ("main", "run", "store (lib/store.rb)"),
]


def expected(end=BINS):
    counts = [int(row.rpartition(",")[2]) for row in made.table(0, end).splitlines()[1:]]
    return {stack: sum(counts[2 * place :: 8] + counts[2 * place + 1 :: 8]) for place, stack in enumerate(STACKS)}


@pytest.fixture
def root(tmp_path):
    (tmp_path / "pipeline.yaml").write_text(made.SETTINGS)
    return shutil.copytree(OLD, tmp_path / "store")


def test_its_frames_join_their_new_names(root, seen):
    store = Store(root, roots=ROOTS)
    assert seen(store, width=BIN) == expected()
    assert seen(store, "jobs", BIN) == {("main (a.py)",): 11}
    span = Span.of(store.files("shop"), 0, T + BINS * BIN, BIN)
    assert span.series_of("app::parse").own.sum() == expected()[STACKS[1]]
    assert (root / "format").read_text() == "2\n"
    assert not [*root.glob("migration"), *root.glob("services/*/retired/samples/*")]


def test_what_is_sent_again_counts_once(root, perfsift, tmp_path):
    (tmp_path / "grown.csv").write_text(made.table(0, BINS + 3))
    (tmp_path / "again.folded").write_text(made.UNTIMED)
    for _ in range(2):
        assert "Skipped" in perfsift("ingest", "--service", "shop", "grown.csv").out
        assert perfsift("ingest", "--service", "jobs", "again.folded").out.startswith("Skipped 11 ")
        assert Store(root).merged("shop") == expected(BINS + 3)
        assert perfsift("compact").status == 0


def test_its_regression_keeps_its_id_and_triage_and_is_not_reported_again(root, perfsift, tmp_path):
    (tmp_path / "next.csv").write_text(made.table(BINS, BINS + 6))
    perfsift("ingest", "--service", "shop", "next.csv")
    scan = perfsift("scan", "--service", "shop", "--as-of", format_time(T + (BINS + 6) * BIN))
    assert "same-regression" in scan.out
    [one] = State(store := Store(root)).regressions.all()
    assert (one.id, one.subroutine, one.status, one.started) == (ID, "app::digest", "open", T + STEP * BIN)
    assert State(store).triage.read()[ID].mark == "acknowledged"
    assert ID in perfsift("explain", "--service", "shop", "app::digest::h0123456789abcde1").out


def test_a_state_from_an_old_backup_is_migrated_too(root):
    store = Store(root)
    shutil.copy(OLD / "state.sqlite", root)
    [one] = State(store).regressions.about("shop", "app::digest")
    assert [growth.stack for growth in one.growth] == STACKS[:1]
    assert len(one.trace.values) > 10
    assert "::h" not in json.dumps([each.candidate.subroutine for each in State(store).scans.rejections("shop")])


def test_a_part_from_an_old_backup_is_renamed_too(root, seen):
    store = Store(root, roots=ROOTS)
    shutil.rmtree(root / "services/shop")
    shutil.copytree(OLD / "services/shop", root / "services/shop", ignore=shutil.ignore_patterns("totals"))
    store.compact("shop")
    assert seen(store, width=BIN) == expected()


def test_the_batch_of_an_older_agent_gets_the_new_names(root):
    stack = ("start (libc.so)", "total /data/v2/server.js ([jit])")
    batch = write_batch([("web", Profile.from_counts({(T, stack): 3}, origin="agent"))])
    Inbox(store := Store(root)).add([batch, batch])
    take_in(Config(store=root, services={"web": {"roots": ["/data/*"]}}))
    assert store.merged("web") == {("start (libc.so)", "total (server.js)"): 3}


class Killed(BaseException):
    pass


@pytest.mark.parametrize("writes", range(0, 27, 3))
def test_a_migration_that_is_killed_goes_on(writes, root, seen, monkeypatch):
    left = iter(range(writes))

    def dying(method):
        def call(*arguments, **options):
            if next(left, None) is None:
                raise Killed
            return method(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("write", "write_text", "move", "delete_text"):
            patch.setattr(Folder, name, dying(getattr(Folder, name)))
        with pytest.raises(Killed):
            Store(root, roots=ROOTS)
    store = Store(root, roots=ROOTS)
    assert seen(store, width=BIN) == expected()
    for service in store.services():
        store.compact(service)
    assert (seen(store, width=BIN), seen(store, "jobs", BIN)) == (expected(), {("main (a.py)",): 11})


def test_several_may_open_it_at_once(root):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: Store(root, roots=ROOTS).merged("shop"), range(3))) == [expected()] * 3


def test_one_that_may_only_be_read_is_read_as_it_is(root, tool, tmp_path):
    for path in [root, *root.rglob("*")]:
        path.chmod(0o555)
    command = [*without_privileges(tool), sys.executable, "-m", "perfsift", "report"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert ID in done.stdout
    assert done.stderr.count("is read with the names of format 1") == 1
    assert (root / "format").read_text() == "1\n"
