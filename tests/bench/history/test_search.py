import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as theirs

from perfsift.bench.history.acquisition import STRATEGIES
from perfsift.bench.history.gaussian_process import Observations, fit
from perfsift.bench.history.kernels import KERNELS, brownian
from perfsift.bench.history.records import Revision, Trial
from perfsift.bench.history.search import Campaign
from perfsift.cli import history as command


def mapped(measure, count, budget, **settings):
    """`measure` takes an index, and gives None for a revision that is broken."""
    campaign = Campaign([Revision(str(index)) for index in range(count)], budget, **settings)
    trials = list(campaign.trials([], lambda one: Trial(one.name, measure(int(one.name)), "broken")))
    return campaign.history(trials)


def noisy(level, spread=0.01, seed=1):
    rng = np.random.default_rng(seed)
    return lambda index: level(index) * (1 + spread * rng.normal())


def spans(history):
    return [(step.first, step.last) for step in history.steps]


def test_each_step_is_pinned_and_the_band_holds_the_truth():
    def level(index):
        return 10 * (1.5 if index >= 1234 else 1) * (0.8 if index >= 4001 else 1)

    history = mapped(noisy(level), 5000, 45)
    assert spans(history) == [(1234, 1234), (4001, 4001)]
    assert [step.regression for step in history.steps] == [True, False]
    assert history.steps[0].after / history.steps[0].before == pytest.approx(1.5, 0.03)
    assert all(one.low < level(index) < one.high for index, one in enumerate(history.estimates))
    assert max(abs(one.value / level(index) - 1) for index, one in enumerate(history.estimates)) < 0.04


@pytest.mark.parametrize(("seed", "spread"), [(0, 0.002), (1, 0.05), (2, 0.15), (3, 0.3)])
def test_noise_alone_has_no_steps(seed, spread):
    assert mapped(noisy(lambda _: 3, spread, seed), 500, 20).steps == []


def test_a_misleading_run_is_repeated():
    measure, lies = noisy(lambda index: 1.3 if index >= 77 else 1), {76: 1.15}
    history = mapped(lambda index: lies.pop(index, None) or measure(index), 200, 25)
    assert len(history.estimates[76].measurements) > 1
    assert spans(history) == [(77, 77)]


def test_a_build_that_is_odd_every_time_is_not_blamed_for_a_later_step():
    measure = noisy(lambda index: 1.3 if index >= 110 or index == 99 else 1, 0.02)
    values = [measure(index) for index in range(200)]
    history = mapped(values.__getitem__, 200, 30)
    assert history.estimates[99].measurements
    [(first, last)] = spans(history)
    assert 99 < first <= 110 <= last


@pytest.mark.parametrize("higher_is_better", [False, True])
def test_a_slow_stretch_that_one_run_hit_is_not_taken_for_an_outlier(higher_is_better):
    factor = 0.8 if higher_is_better else 1.25
    history = mapped(
        noisy(lambda index: factor if 392 <= index < 409 else 1), 800, 30, higher_is_better=higher_is_better
    )
    assert [(step.index, step.regression) for step in history.steps] == [(392, True), (409, False)]


@settings(derandomize=True, max_examples=6, deadline=None, phases=[Phase.generate])
@given(st.integers(2, 300), st.floats(0, 1), st.sampled_from([0.1, 0.7, 1.5, 30]), st.integers(-40, 40))
def test_a_clean_step_is_pinned_wherever_it_lies_and_in_any_unit(count, place, factor, exponent):
    at = 1 + int(place * (count + 17))
    history = mapped(lambda index: 2.0**exponent * (factor if index >= at else 1), count + 19, 18)
    assert [(step.first, step.last, step.regression) for step in history.steps] == [(at, at, factor > 1)]
    assert history.runs <= 18


@pytest.mark.parametrize(("at", "factor"), [(1, 0.7), (299, 1.5)])
def test_a_step_at_the_very_first_or_last_commit_is_no_outlier(at, factor):
    assert spans(mapped(noisy(lambda index: factor if index >= at else 1), 300, 18)) == [(at, at)]


def test_a_step_stands_alone_on_a_very_noisy_machine():
    [step] = mapped(noisy(lambda index: 1 + (index >= 187), 0.2), 300, 22).steps
    assert step.first <= 187 <= step.last


def test_broken_revisions_are_passed_over_and_stay_suspects():
    history = mapped(lambda index: None if index < 9 or 50 <= index < 53 else 1 + (index >= 52), 200, 30)
    assert spans(history) == [(50, 53)]
    assert (history.estimates[0].failure, history.estimates[0].value) == ("broken", pytest.approx(1, 0.01))


def test_a_small_budget_says_how_wide_the_doubt_is():
    [step] = mapped(noisy(lambda index: 1 + (index >= 700)), 1000, 7).steps
    assert step.first < 700 < step.last


@pytest.mark.parametrize(("before", "after"), [(0, 5), (-3, -1), (1e-9, 1e-3)])
def test_figures_of_any_sign_and_size(before, after):
    [step] = mapped(lambda index: after if index >= 40 else before, 64, 14).steps
    assert (step.first, step.last, step.regression) == (40, 40, True)


def test_ranges_confine_the_runs_and_end_them_early():
    history = mapped(noisy(lambda index: 1 + (index >= 310)), 1000, 100, ranges=[(300, 340)])
    assert spans(history) == [(310, 310)]
    assert history.runs < 15
    assert all(300 <= index <= 340 for index, one in enumerate(history.estimates) if one.measurements)


def test_the_choice_by_uncertainty_spreads_its_runs_evenly():
    history = mapped(noisy(lambda index: 1 + (index >= 30)), 161, 9, strategy="uncertainty")
    measured = [index for index, one in enumerate(history.estimates) if one.measurements]
    assert measured == pytest.approx(range(0, 161, 20), abs=2)


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_follows_a_drift_and_pins_a_step(kernel):
    history = mapped(noisy(lambda index: 1 + index / 2000 + (index >= 120), 0.003), 200, 16, kernel=kernel)
    assert (120, 120) in spans(history)
    assert history.estimates[61].value == pytest.approx(1.03, 0.01)


def test_kernels_agree_with_scikit_learn():
    places = np.linspace(0, 1, 7)[:, None]
    for name, kernel in {
        "rbf": theirs.RBF(0.3),
        "rational-quadratic": theirs.RationalQuadratic(0.3, 0.5),
        "matern-3/2": theirs.Matern(0.3, nu=1.5),
        "matern-5/2": theirs.Matern(0.3, nu=2.5),
    }.items():
        assert KERNELS[name](places, places.T, 0.3) == pytest.approx(kernel(places))


def test_the_evidence_for_a_term_is_the_gain_in_posterior():
    values = np.array([0, 0.01, -0.01, 0.3, 0.31, 0.5, 0.29])
    process = fit(Observations(70, np.arange(0, 70, 10), values, np.ones(7, int), np.zeros(7)), brownian)
    for term in range(len(process.sizes)):
        gain = process.with_term(term, 3).log_posterior - process.with_term(term, -1).log_posterior
        assert process.evidence.log_odds[term, 3] == pytest.approx(gain, abs=1e-3)


def test_the_command_offers_every_kernel_and_choice():
    assert (tuple(KERNELS), tuple(STRATEGIES)) == (command.KERNELS, command.STRATEGIES)
