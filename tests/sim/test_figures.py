import sys

import numpy as np
import pytest
from scipy.stats import ttest_ind

from perfsift.sim.figures import GENERATIONS, POINTS, figures, fleet_average


def halves_differ(panel):
    return ttest_ind(panel.values[: POINTS // 2], panel.values[POINTS // 2 :]).pvalue < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_step_needs_fifty_million_servers_or_a_thousandth_of_them_by_subroutine(seed):
    (one_server, *_), by_process, by_subroutine = figures(seed)
    assert one_server.expected[-1] - one_server.expected[0] == pytest.approx(0.00005, rel=1e-3)
    assert one_server.step_in_noise < 0.001
    assert not halves_differ(one_server)

    assert [by_process[-1].title, by_subroutine[-1].title] == ["50,000,000 servers", "50,000 servers"]
    for panels in (by_process, by_subroutine):
        assert panels[0].step_in_noise < 0.4
        assert panels[-1].step_in_noise > 2
        assert halves_differ(panels[-1])
    same_fleet = fleet_average(GENERATIONS, 50_000, np.random.default_rng(seed))
    assert np.std(same_fleet[0] - same_fleet[1]) > 10 * 0.00005


@pytest.mark.parametrize("usage", [GENERATIONS[1], GENERATIONS[0].of_one_subroutine()])
def test_the_formula_for_large_fleets_agrees_with_drawing_each_server(usage):
    drawn = np.random.default_rng(0).normal(usage.mean, np.sqrt(usage.variance), 4_000_000).clip(0, 1)
    mean, variance = (moment[0] for moment in usage.capped_moments())
    assert drawn.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / len(drawn)))
    assert drawn.var() == pytest.approx(variance, rel=0.005)


def test_a_seed_gives_the_same_three_pictures_and_nothing_is_overwritten(perfsift, tmp_path):
    pictures = []
    for folder in ("one", "two"):
        status, out, _ = perfsift("simulate", folder, "--figures", "--seed", "5")
        assert (status, out.split()) == (0, [f"{folder}/figure-{number}.png" for number in (1, 2, 3)])
        pictures.append([(tmp_path / path).read_bytes() for path in out.split()])
    assert pictures[0] == pictures[1]
    assert all(picture.startswith(b"\x89PNG") for picture in pictures[0])
    assert "not empty" in perfsift("simulate", "one", "--figures").err
    assert "is negative" in perfsift("simulate", "three", "--figures", "--seed", "-1").err


def test_without_matplotlib_it_says_what_to_install(perfsift, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = perfsift("simulate", "plots", "--figures")
    assert (status, "pip install matplotlib" in err, list(tmp_path.iterdir())) == (6, True, [])
