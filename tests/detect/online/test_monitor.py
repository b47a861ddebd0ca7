import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.errors import InputError
from perfsift.detect.online.fusion import FUSIONS, METHODS
from perfsift.detect.online.opening import SHIPPED_MODEL, open_monitors
from perfsift.detect.online.scoring import AlarmCounts, score_alarms
from perfsift.sim.streams import labelled_streams


def noise(count, seed=1):
    return np.random.default_rng(seed).normal(size=count)


def alarms(values, method=None):
    return [(one.index, one.detected) for one in open_monitors(method)().update(np.asarray(values, float))]


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_a_step_and_where_it_began(method):
    values = noise(140)
    values[100:] += 8
    [(start, raised)] = [one for one in alarms(values, method) if 100 <= one[1] <= 125]
    assert start == 100 < raised


@pytest.mark.parametrize(("method", "least"), [("network", 0.7), ("forest", 0.7), ("vote", 0.6)])
def test_the_shipped_model_fits_todays_detectors(method, least):
    per_series = [
        score_alarms(truth, [raised for _, raised in alarms(values, method)], len(values))
        for values, truth in labelled_streams(40, seed=99)
    ]
    assert sum(per_series, AlarmCounts()).f1 > least


@pytest.mark.parametrize("change", ["wider", "narrower", "second mode", "from constant"])
def test_the_default_sees_spread_and_shape(change):
    old, new = noise(120), noise(40, 2)
    old, new = {
        "wider": (old, 5 * new),
        "narrower": (6 * old, new),
        "second mode": (old, new + 12 * (np.arange(40) % 2 == 0)),
        "from constant": (0 * old, 0 * new + 1),
    }[change]
    [(start, raised)] = alarms(np.append(old, new))
    assert abs(start - 120) <= 4
    assert raised <= 145


def test_a_constant_and_lone_outliers_raise_nothing():
    values = noise(400)
    values[50::37] += 40
    assert alarms(values) == alarms([7] * 300) == alarms([]) == []


@pytest.mark.parametrize("method", ["network", "vote"])
def test_alarms_depend_neither_on_later_points_nor_on_how_the_stream_is_cut(method):
    [(values, _)] = labelled_streams(5, seed=3)
    whole, monitor, found = alarms(values, method), open_monitors(method)(), []
    assert len(whole) >= 3
    for piece in np.split(values, np.cumsum([1, 1, 0, 7, 200, 3, 64, 65, 1] * 4)):
        found += [(one.index, one.detected) for one in monitor.update(piece)]
    assert found == whole
    assert alarms(values[: whole[1][1] + 1], method) == whole[:2]


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 1000), st.integers(-60, 60), st.integers(-1000, 1000), st.lists(st.integers(0, 300), max_size=5))
def test_alarms_depend_on_no_unit_offset_or_cut(seed, exponent, offset, cuts):
    [(values, _)] = labelled_streams(5, seed)
    values = np.round(values[:300] * 1024)  # whole numbers, so that the change of unit rounds nothing
    monitor, pieces = open_monitors()(), np.split((values + offset) * 2.0**exponent, sorted(cuts))
    assert [(one.index, one.detected) for piece in pieces for one in monitor.update(piece)] == alarms(values)


def test_gaps_keep_their_rows():
    values = noise(100) + 9 * (np.arange(100) >= 60)
    with_gaps = np.column_stack([np.full(100, np.nan), values]).ravel()
    assert alarms(with_gaps) == [(2 * start + 1, 2 * raised + 1) for start, raised in alarms(values)] != []


def test_memory_does_not_grow():
    monitor = open_monitors("cusum")()
    monitor.update(np.zeros(500))
    early = len(pickle.dumps(monitor))
    monitor.update(np.zeros(5000))
    assert len(pickle.dumps(monitor)) == early


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(), min_size=10, max_size=60))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_values_give_ordered_alarms(values):
    assert all(0 < start <= raised < len(values) for start, raised in alarms(values))


def test_an_alarm_counts_once_and_only_soon_after_a_change():
    counts = score_alarms([100, 200, 300], [99, 104, 110, 225, 326], 600)
    assert counts == AlarmCounts(hits=2, misses=1, false_alarms=3, total_delay=29, points=600)
    assert (counts.f1, counts.delay, counts.run_length) == (0.5, 14.5, 200)


@pytest.mark.parametrize(
    "damage",
    [
        lambda model: model["forest"]["left"].__setitem__(1, 0),  # a loop
        lambda model: model["forest"]["feature"].__setitem__(0, 10_000),
        lambda model: model["network"]["layers"][0].pop(),
        lambda model: model["vote"]["thresholds"].pop("cusum"),
        lambda model: model.update(format=2),
        lambda model: model.clear(),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, damage):
    model = json.loads(SHIPPED_MODEL.read_text())
    damage(model)
    (tmp_path / "model.json").write_text(json.dumps(model))
    with pytest.raises(InputError, match=r"model.json: this is not a model.*perfsift train"):
        open_monitors(None, tmp_path / "model.json")


@pytest.fixture(scope="module")
def small_model():
    model = json.loads(SHIPPED_MODEL.read_text())
    model["network"]["layers"] = [[[0.01]] * len(model["network"]["layers"][0])]
    model["forest"] |= {"roots": [0], "feature": [5, 0, 0], "value": [2, 0, 1], "left": [1, 1, 2], "right": [2, 1, 2]}
    return json.dumps(model)


ODD = st.sampled_from([None, True, "", [], [[]], {}, -1, 0, 2, 10**30, 1e308, -1e308, float("nan")])


@settings(derandomize=True, max_examples=150, deadline=None)
@given(data=st.data())
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_model_works_or_is_refused(tmp_path_factory, small_model, data):
    model, method = json.loads(small_model), data.draw(st.sampled_from(FUSIONS))
    holder, key = model, method
    while isinstance(inner := holder[key], dict | list) and data.draw(st.integers(0, 9)):
        holder, key = inner, data.draw(st.sampled_from(list(inner) if isinstance(inner, dict) else range(len(inner))))
    holder[key] = data.draw(ODD)
    path = tmp_path_factory.getbasetemp() / "fuzzed.json"
    path.write_text(json.dumps(model))
    try:
        monitor = open_monitors(method, path)()
    except InputError:
        return
    assert all(0 < one.index <= one.detected < 30 for one in monitor.update(noise(30) + 9 * (np.arange(30) > 20)))


@pytest.mark.parametrize("data", [b"", b"[" * 100_000, pickle.dumps({"format": 1}), b" " * (17 << 20)], ids=len)
def test_what_is_no_model_is_refused(tmp_path, data):
    (tmp_path / "model.json").write_bytes(data)
    with pytest.raises(InputError, match="this is not a model"):
        open_monitors(None, tmp_path / "model.json")
