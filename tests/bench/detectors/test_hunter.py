import json
import subprocess

import numpy as np
import pytest

from perfsift.bench.detectors.hunter import EDivisive, Hunter, best_split

OTAVA = """
import json, sys
from otava.analysis import compute_change_points, compute_change_points_orig
answers = []
for values, window, max_pvalue, magnitude in json.load(sys.stdin):
    if window:
        points = compute_change_points(values, window, max_pvalue, magnitude)[0]
        figures = [(p.stats.mean_1, p.stats.mean_2, p.stats.std_1, p.stats.std_2, p.stats.pvalue) for p in points]
    else:
        points = compute_change_points_orig(values, max_pvalue, seed=0)[0]
        figures = [()] * len(points)
    answers.append([[int(point.index), *map(float, more)] for point, more in zip(points, figures)])
json.dump(answers, sys.stdout)
"""
SETTINGS = [(50, 0.001, 0), (30, 0.05, 0.01), (11, 0.01, 0), (80, 0.6, 0.02)]


def ask_otava(tool, cases):
    question = json.dumps([(values.tolist(), *settings) for values, settings in cases])
    command = [tool("otava/bin/python"), "-W", "ignore", "-c", OTAVA]
    return json.loads(subprocess.run(command, input=question, capture_output=True, text=True, check=True).stdout)


def assert_as_otava(tool, cases):
    answers = ask_otava(tool, cases)
    assert sum(map(len, answers)) > len(cases)
    for (values, settings), theirs in zip(cases, answers, strict=True):
        ours = [list(vars(one).values()) for one in Hunter(*settings).comparisons(values)]
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, err_msg=str(settings))


def test_finds_what_otava_finds_with_the_same_figures(tool):
    rng = np.random.default_rng(0)
    levels = [100 + np.repeat(rng.normal(0, 3, 5), rng.integers(2, 50, 5)) for _ in range(8)]
    noisy = [level + rng.standard_t(3, len(level)) for level in levels]
    coarse = [np.round(values / 2) for values in noisy[:4]] + [np.round(values, 1) for values in noisy[4:]]
    plain = [np.round(levels[0]), np.zeros(40), np.array([1.0]), np.array([1.0, 2.0]), noisy[0] - 100]
    assert_as_otava(tool, [(values, settings) for values in noisy + coarse + plain for settings in SETTINGS])


def test_finds_what_otava_finds_in_real_histories(tool, shared):
    files = sorted((shared / "data/histories").glob("*.csv"))
    series = [np.loadtxt(file, delimiter=",", skiprows=1, usecols=2) for file in files]
    assert_as_otava(tool, [(values, SETTINGS[0]) for values in series])


def test_the_permutation_test_finds_what_otavas_does_with_the_same_seed(tool):
    rng = np.random.default_rng(1)
    cases = [(np.repeat([0, step, 0], 15) + rng.normal(size=45), (0, 0.05, 0)) for step in (0, 1, 1.5, 2, 6)]
    theirs = [[index for [index] in answer] for answer in ask_otava(tool, cases)]
    assert [[point.index for point in EDivisive(0.05).detect(values)] for values, _ in cases] == theirs
    assert theirs[-1] == [15, 30]


def test_energy_matches_its_definition():
    values = np.random.default_rng(2).normal(size=14)

    def energy(left, right):
        within = [abs(side[:, None] - side).sum() / max(len(side) * (len(side) - 1), 1) for side in (left, right)]
        return len(left) * len(right) / (len(left) + len(right)) * (2 * abs(left[:, None] - right).mean() - sum(within))

    best = max((energy(values[2:cut], values[cut:end]), cut) for cut in range(3, 13) for end in range(cut + 1, 14))
    split = best_split(values, 2, 13)
    assert (split.energy, split.index) == pytest.approx(best)
