import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from perfsift.bench.analysis.evaluation import evaluate, matched, read_labelled
from perfsift.bench.detectors import registry
from perfsift.bench.detectors.default import Default
from perfsift.bench.detectors.default.embedding import Embedding

RUNS = np.arange(300)
NOISES = {
    "normal": lambda rng: rng.normal(size=300),
    "heavy tails": lambda rng: 0.7 * rng.standard_t(3, 300),
    "stalls": lambda rng: rng.normal(size=300) + (rng.random(300) < 0.05) * rng.uniform(10, 500, 300),
    "two modes": lambda rng: 0.3 * rng.normal(size=300) + 2 * (rng.random(300) < 0.4),
    "correlated": lambda rng: lfilter([0.8], [1, -0.6], rng.normal(size=300)),
    "coarse timer": lambda rng: np.round(0.4 * rng.normal(size=300)),
    "noisier later": lambda rng: rng.normal(size=300) * np.where(RUNS < 140, 0.4, 1.2),
}


def found(values):
    return [point.index for point in Default().detect(np.asarray(values, float))]


def noisy(shape, seed=0):
    return 100 + shape + np.random.default_rng(seed).normal(size=len(shape))


@pytest.mark.parametrize("noise", NOISES)
def test_noise_alone_hardly_ever_alarms(noise):
    rng = np.random.default_rng(1)
    assert sum(bool(found(100 + NOISES[noise](rng))) for _ in range(150)) <= 4


@pytest.mark.parametrize("noise", NOISES)
def test_steps_are_found_in_any_noise(noise):
    rng, steps = np.random.default_rng(2), [60, 170, 230]
    shape = 3 * (RUNS >= 60) + 8 * (RUNS >= 170) - 4 * (RUNS >= 230)
    results = [found(100 + shape + NOISES[noise](rng)) for _ in range(30)]
    hits = sum(matched(steps, one, 3) for one in results)
    assert 2 * hits / (90 + sum(map(len, results))) >= 0.95


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng: 0.2 * rng.normal(size=300) + 2.7 * (rng.random(300) < 0.15),
        lambda rng: 0.8 * rng.normal(size=300) + lfilter([0.36], [1, -0.8], rng.normal(size=300)),
    ],
    ids=["a rare second mode", "a slow wander under white noise"],
)
def test_the_hardest_noises_seldom_alarm(noise):
    rng = np.random.default_rng(1)
    assert sum(bool(found(100 + noise(rng))) for _ in range(200)) <= 8


@pytest.mark.parametrize("rise", [5, 30, 1000])
def test_a_trend_is_not_cut_into_steps(rise):
    assert sum(len(found(noisy(RUNS * rise / 300, seed))) for seed in range(20)) <= 1


def test_a_step_on_a_trend_is_found():
    assert found(noisy(RUNS / 20 + 6 * (RUNS >= 150))) == [150]


def test_a_fresh_regression_on_a_slow_drift_is_found():
    assert found(noisy(RUNS / 100 + 15 * (RUNS >= 296))) == [296]


def test_a_ramp_is_one_gradual_change_at_its_start():
    [point] = Default().detect(noisy(np.clip(RUNS - 100, 0, 100) / 3))
    assert point.gradual
    assert abs(point.index - 100) <= 10


def test_a_fresh_regression_shows_after_three_runs_and_a_spike_never():
    assert found(noisy(10.0 * (RUNS >= 297))) == [297]
    assert found(noisy(10.0 * (RUNS >= 298))) == []
    assert found(noisy(50.0 * np.isin(RUNS, [0, 1, 140, 141, 142, 296, 297, 298]))) == []


def test_a_small_regression_after_a_tenfold_gain_is_found():
    level = np.where(RUNS < 200, 100, 10) * np.where(RUNS < 250, 1, 1.06)
    assert found(level * (1 + 0.02 * np.random.default_rng(0).normal(size=300))) == [200, pytest.approx(250, abs=2)]


def test_exact_counts_show_the_least_change_and_rounding_is_none():
    assert found([1e9] * 20 + [1e9 + 1] * 20) == [20]
    assert found([1e9] * 20 + [1e9 + 1e4] * 20 + [2e9] * 20) == [20, 40]
    assert found([0.3] * 20 + [0.1 + 0.2] * 20) == []


def test_a_long_history_asks_more_runs_of_a_level_that_has_passed_but_not_of_the_last():
    runs = np.arange(10_000)
    brief, longer = (noisy(500.0 * ((runs >= 4000) & (runs < end))) for end in (4008, 4020))
    assert (found(brief), found(longer)) == ([], [4000, 4020])
    assert [point.index for point in Default(min_gain=0).detect(brief)] == [4000, 4008]
    assert found(noisy(10.0 * (runs >= 9997))) == [9997]


@pytest.mark.parametrize("factor", [1e-200, 1e-9, -1, 1e200])
def test_unit_and_sign_do_not_matter(factor):
    values = noisy(4.0 * (RUNS >= 90) - 7.0 * (RUNS >= 200))
    assert found(values * factor) == found(values) == [90, 200]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.integers(1, 25)), max_size=12))
@pytest.mark.filterwarnings("error")
def test_any_values_give_distinct_indexes_in_order(levels):
    values = [value for value, count in levels for _ in range(count)]
    indexes = found(values)
    assert indexes == sorted(set(indexes) & set(range(1, len(values))))


def test_running_sums_match_plain_arithmetic():
    embedding = Embedding(np.random.default_rng(3).normal(size=50), 3)
    features, start, cut, end = np.diff(embedding.totals, axis=0), np.array([7]), np.array([20]), np.array([31])
    whole, left, right = (
        len(part) * part.var(axis=0).sum() for part in (features[7:31], *np.split(features[7:31], [13]))
    )
    _, around_line, *_ = np.polyfit(np.arange(24), features[7:31], 1, full=True)
    assert embedding.step_gain(start, cut, end) == pytest.approx(whole - left - right)
    assert embedding.line_gain(start, end) == pytest.approx(whole - around_line.sum())


@pytest.mark.parametrize("name", ["tcpd", "rtt"])
def test_it_agrees_with_people(shared, name):
    cases = read_labelled(shared / "data/labelled" / name)
    assert evaluate("default", registry.create("default"), cases, 5).overall.f1 >= 0.75
