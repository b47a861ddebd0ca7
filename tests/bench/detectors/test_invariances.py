import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.bench.analysis.changes import analyze
from perfsift.bench.detectors import registry
from perfsift.bench.measurements import Measurements, Run
from tests.wheels import METHODS

QUICK = settings(derandomize=True, deadline=None, max_examples=40, database=None)
VOTES = [name for name in METHODS if "vote" in name]  # they only count what their members find
SINGLE = [name for name in METHODS if name not in VOTES]


@st.composite
def histories(draw, longest=60):
    """Positive values with up to three steps, some of them too small to be sure of, and heavy tails."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    lengths = rng.integers(8, longest, draw(st.integers(1, 4)))
    return 200 + np.repeat(rng.normal(0, 5, len(lengths)), lengths) + rng.standard_t(5, lengths.sum())


def found(name, values):
    # A least change is a share of the level, and so it rightly depends on an offset.
    detector = registry.create(name, {"min_change": 0} if "min_change" in registry.defaults(name) else {})
    return [point.index for point in detector.detect(values)]


def shifts(values, higher_is_better=False):
    series = Measurements("", "", values, [Run()] * len(values), higher_is_better=higher_is_better)
    return analyze(series, registry.create("default")).shifts


@pytest.mark.parametrize("name", SINGLE)
@settings(QUICK, max_examples=3)
@given(histories(longest=25), st.sampled_from([1e-9, 0.3, 7e6]), st.integers(1, 10_000))
def test_no_method_depends_on_the_unit_or_an_offset_or_alters_its_input(name, values, factor, offset):
    values.flags.writeable = False
    assert found(name, (values + offset) * factor) == found(name, values)


@QUICK
@given(histories(), st.floats(1e-100, 1e100))
def test_a_change_of_unit_changes_the_sizes_alone(values, factor):
    for plain, scaled in zip(shifts(values), shifts(values * factor), strict=True):
        assert (scaled.point, scaled.span, scaled.regression) == (plain.point, plain.span, plain.regression)
        assert np.divide([scaled.before, *scaled.interval], factor) == pytest.approx([plain.before, *plain.interval])


@QUICK
@given(histories())
def test_turning_the_values_and_the_direction_round_changes_no_verdict(values):
    plain, mirrored = shifts(values), shifts(-values, higher_is_better=True)
    assert [(one.point, one.regression) for one in mirrored] == [(one.point, one.regression) for one in plain]


@QUICK
@given(histories(), st.lists(st.integers(0, 8), max_size=20))
def test_gaps_only_move_the_indexes(values, places):
    gapped = np.insert(values, np.array(places, int) * len(values) // 8, np.nan)
    rows = np.flatnonzero(np.isfinite(gapped))
    expected = [(rows[one.point.index], one.before, one.after) for one in shifts(values)]
    assert [(one.point.index, one.before, one.after) for one in shifts(gapped)] == expected


@QUICK
@given(histories())
def test_a_change_lies_within_its_range_and_its_interval(values):
    for one in shifts(values):
        assert 0 <= one.span[0] < one.point.index <= one.span[1] < len(values)
        assert one.interval[0] <= one.after - one.before <= one.interval[1]
