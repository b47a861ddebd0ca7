"""Every version of perfsift must open all of a store of format 1, and the same content in each later format."""

import shutil
from dataclasses import astuple, replace
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from perfsift.bench.results.storage import Results
from perfsift.config import Config
from perfsift.core.model import Deploy
from perfsift.core.units import DAY
from perfsift.state import State
from perfsift.store import Store, Written
from perfsift.store.folders import FORMAT
from perfsift.store.inbox import take_in
from perfsift.store.metrics import MetricFiles
from perfsift.store.reading import Span
from perfsift.store.selecting import senders
from tests.store import format_1 as made
from tests.store.format_1 import BIN, PAGE, SERVICE, TOTAL, T


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def store(request, tmp_path):
    return Store(shutil.copytree(Path(__file__).with_name(f"format-{request.param}"), tmp_path / "store"))


def test_its_samples_are_read(store):
    assert store.services()[0] == SERVICE
    assert store.merged(SERVICE) == {TOTAL: 1 + 2 + 4 + 2 * 32, PAGE: 8 + 16}
    assert store.deploys(SERVICE, BIN) == [Deploy(T - 9 * DAY + 1, "v1"), Deploy(T + 5, "v2")]
    span = Span.of(store.files(SERVICE), 0, T + DAY, BIN)
    assert (span.bins.totals.tolist(), span.series_of(TOTAL[1]).own.tolist()) == ([3, 12, 16, 32], [[3, 4, 0, 32]])
    assert [one.labels.get("host") for one in senders(store.files(SERVICE), 0, T + DAY)] == [None, "a", "b", None]


def test_it_knows_its_samples_again_and_takes_more(store):
    again = [made.THINNED, *made.MERGED, replace(made.UNTIMED, times=made.UNTIMED.times + DAY)]
    assert store.write(SERVICE, again, BIN) == Written(0, 63)
    take_in(Config(store=store.root))
    assert store.compact(SERVICE).parts_after == 3
    assert store.merged(SERVICE) == {TOTAL: 71, PAGE: 24 + 128}
    assert len(Span.of(store.files(SERVICE), 0, T + DAY, BIN).stack_totals().stacks) == 2


def test_its_state_is_read(store):
    state = State(store)
    assert (state.regressions.all(SERVICE), state.scans.latest()) == ([made.REGRESSION], [made.RUN])
    assert [one.causes[0].id for one in state.regressions.briefs() if one.service == SERVICE] == [made.CAUSE.id]
    assert [one.candidate.rejection for one in state.scans.rejections(SERVICE)] == [made.REJECTED]
    assert State(store).triage.read()[made.REGRESSION.id].actions == (made.ACTION,)
    assert State(store).deliveries.all() == [made.DELIVERY]
    assert State(store).deploys.of(SERVICE) == ([made.DEPLOY], [made.FLAG])
    assert state.trials(b"/repo", b"bench {revision}").read() == list(map(astuple, made.TRIALS))


def test_its_metrics_and_benchmark_results_are_read(store):
    [readings] = MetricFiles.of(store, SERVICE, made.METRIC, 60).read(T, T + DAY)
    assert (readings.labels, readings.values.tolist()) == ({"endpoint": "/cart"}, [0.25, 0.5])
    assert Results(store).tracks()[0] == made.TRACK
    [series] = Results(store).history(made.TRACK, lambda *_: 1)
    assert (series.unit, series.values.tolist(), series.runs[1].revision) == ("ms", [1.5, 2.5], "v2")


def test_an_upgraded_store_has_the_files_of_a_new_one(store, tmp_path):
    def layout(root):
        files = {
            path.parent.relative_to(root): pq.read_schema(path).remove_metadata()
            for path in root.rglob("*.parquet")
            if "retired" not in path.parts
        }
        added = ("senders", "environment", "failure")
        return {name: [one for one in schema if one.name not in added] for name, schema in files.items()}

    made.make(tmp_path / "new")
    assert layout(tmp_path / "new").items() <= layout(store.root).items()
