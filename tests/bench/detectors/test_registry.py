import re
from pathlib import Path

import numpy as np
import pytest

from perfsift.bench.detectors import registry
from perfsift.core.errors import InputError
from perfsift.detect.online.fusion import METHODS as TRAINED_METHODS
from perfsift.detect.online.opening import open_monitors
from tests.wheels import METHODS

NOT_FOR_LEVELS = {"levene", "zero", "periodic"}
STREAMING = [name for name in METHODS if registry.is_online(name)]


def two_levels(size):
    return np.repeat([3.0, 6.0], size) + np.random.default_rng(4).normal(0, 0.1, 2 * size)


@pytest.mark.parametrize("name", sorted(set(METHODS) - NOT_FOR_LEVELS))
@pytest.mark.parametrize("factor", [1, -1e-200, 1e100])
def test_every_method_finds_a_plain_step_in_any_unit(name, factor):
    if "hunter" in name and abs(factor) < 1:
        factor = -1e-9  # Otava squares the values as they are
    assert [point.index for point in registry.create(name).detect(factor * two_levels(15))] == [15]


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.filterwarnings("error")
def test_every_method_takes_short_and_constant_series(name):
    detector = registry.create(name)
    assert [detector.detect(np.full(size, 2.5)) for size in (0, 1, 2, 5, 40)] == [[]] * 5
    for size in range(2, 8):
        indexes = [point.index for point in detector.detect(np.arange(size) ** 2.0)]
        assert indexes == sorted(set(indexes) & set(range(1, size)))


@pytest.mark.parametrize("name", METHODS)
def test_every_value_of_a_grid_is_a_valid_setting(name):
    for key, values in registry.grid(name).items():
        for value in values:
            assert registry.settings_of(registry.create(name, {key: value}))[key] == value


@pytest.mark.parametrize("name", STREAMING)
def test_streaming_methods_give_the_same_alarms_however_the_values_come(name):
    values, detector = np.tile(two_levels(30), 2), registry.create(name)
    values[[5, 70]] = np.nan
    monitor = detector.monitor()
    piecemeal = [alarm for part in np.array_split(values, 37) for alarm in monitor.update(part)]
    assert piecemeal == detector.monitor().update(values)
    assert {30, 60, 90} <= {alarm.index for alarm in piecemeal}
    assert all(alarm.index <= alarm.detected for alarm in piecemeal)


def test_settings_may_be_text():
    hunter = registry.create("hunter", {"window": " 30", "min-magnitude": "5%"})
    assert (hunter.window, hunter.min_magnitude) == (30, 0.05)


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("Huntr", {}, "Did you mean hunter?"),
        ("hunter", {"windows": 3}, "no setting 'windows'. Its settings are window=50"),
        ("hunter", {"window": "2.5"}, "window must be a whole number"),
        ("hunter", {"max_pvalue": "nan"}, "max_pvalue must be a number"),
        ("hunter", {"window": 1}, "window must be at least 2"),
        ("zero", {"penalty": 1}, "It has no settings"),
        ("welch", {"replicates": "maybe"}, "must be true or false"),
        ("vote-hybrid", {"members": "wbs,nothing"}, "there is no method 'nothing'"),
        ("vote-hybrid", {"members": "wbs"}, "consensus must be from 1 to the number of members"),
    ],
)
def test_wrong_names_and_settings_are_explained(name, settings, words):
    with pytest.raises(InputError, match=re.escape(words)):
        registry.create(name, settings)


@pytest.mark.parametrize("name", METHODS)
def test_the_manual_describes_and_scores_every_method(name):
    docs = Path(__file__).parents[3] / "docs"
    manual = (docs / "detectors.md").read_text()
    assert f"`{name}`" in manual
    assert f"\n| `{name}` | 0." in (docs / "measurements.md").read_text()
    assert [key for key in registry.defaults(name) if f"`{key}" not in manual] == []


def test_every_method_of_the_trained_model_is_registered():
    assert set(filter(registry.is_trained, registry.DETECTORS)) == set(TRAINED_METHODS)


@pytest.mark.parametrize(("method", "name"), [(None, "online"), ("default", "default"), ("network", "network")])
def test_the_online_default_is_the_network(method, name):
    chosen, detector = registry.choose(method, {}, online=True)
    alarms = detector.detect(two_levels(60))
    assert (chosen, [alarm.index for alarm in alarms]) == (name, [60])
    assert alarms == open_monitors("network")().update(two_levels(60))


@pytest.mark.parametrize(
    ("method", "settings", "model", "words"),
    [
        ("hunter", {}, None, "hunter needs the whole series"),
        ("netwrk", {}, None, "Did you mean network?"),
        ("forest", {"limit": 3}, None, "`perfsift train` fits it"),
        ("shewhart", {}, Path("model.json"), "shewhart takes no model"),
    ],
)
def test_wrong_online_choices_are_explained(method, settings, model, words):
    with pytest.raises(InputError, match=re.escape(words)):
        registry.choose(method, settings, online=True, model=model)
