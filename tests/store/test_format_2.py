"""Every version of perfsift must open what format 2 added. `test_format_1.py` has the rest of that store."""

import shutil
from pathlib import Path

import pytest

from perfsift.bench.results.storage import Results
from perfsift.config import Config
from perfsift.core.units import DAY
from perfsift.state import State
from perfsift.store import Store, Written
from perfsift.store.inbox import take_in
from perfsift.store.lines import read_lines
from perfsift.store.reading import Span
from tests.store import format_2 as made
from tests.store.format_2 import BIN, PAGE, SERVICE, TOTAL, T


@pytest.fixture
def store(tmp_path):
    return Store(shutil.copytree(Path(__file__).with_name("format-2"), tmp_path / "store"))


def test_each_type_is_read_and_known_again(store):
    for profile in made.OTHER_TYPES:
        assert store.merged(SERVICE, type=profile.type) == profile.merged()
        assert store.write(SERVICE, [profile], BIN) == Written(0, profile.samples)


def test_its_lines_are_read(store):
    assert list(read_lines(store.files(SERVICE), [TOTAL[1]], T, T + BIN)) == [(T, None, {(TOTAL[1], 41): 6}, 10)]


def test_pruned_samples_keep_their_heavy_paths_and_every_series(store):
    stacks = store.merged(SERVICE, end=T - DAY)
    assert (stacks[TOTAL], sum(stacks.values()), made.RARE in stacks) == (5000, 5001, False)
    span = Span.of(store.files(SERVICE), 0, T - DAY, BIN, with_pruned=True)
    assert span.series_of(made.RARE[-1]).own.tolist() == [[1]]


def test_a_large_push_that_waits_is_taken_in(store):
    take_in(Config(store=store.root))
    assert store.merged(SERVICE, T + DAY) == {PAGE: made.WAITING.samples}


def test_its_state_and_benchmark_results_are_read(store):
    state = State(store)
    assert (state.regressions.all(SERVICE), state.releases.of(SERVICE)) == ([made.REGRESSION], [made.CHECK])
    assert made.SESSION in state.sign_outs
    [series] = Results(store).history(made.TRACK, lambda *_: 1, with_failed=True)
    assert [(run.environment, run.failure) for run in series.runs] == [({"cpu": "EPYC"}, ""), ({}, "timed out")]
