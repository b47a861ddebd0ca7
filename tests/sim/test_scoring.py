import json
import random
from contextlib import suppress

import pytest

from perfsift.core.errors import InputError
from perfsift.core.units import DAY, HOUR, format_time
from perfsift.sim import Planted, score
from tests.fuzzing import ROUNDS, damaged

NOON = 1_750_000_000
STEP = Planted("own_code", NOON, NOON, ("f (app/a.py)", "g (app/a.py)"), 0.01, cause="guilty")
CREEP = Planted("creep", NOON, NOON + 3 * DAY, ("h (app/b.py)",), 0.01, gradual=True)
SPIKE = Planted("spike", NOON, NOON, ("s (app/b.py)",))


def report(name="f", file="app/a.py", late=0, causes=("guilty",)):
    return {
        "subroutine": name,
        "file": file,
        "started": format_time(NOON + late),
        "causes": [{"id": c} for c in causes],
    }


@pytest.mark.parametrize(
    ("entry", "right"),
    [
        (report(), True),
        (report("g", "src/app/a.py", -2 * HOUR), True),
        (report(late=3 * HOUR), False),
        (report(file="app/b.py"), False),
        (report("h", "app/b.py", 2 * DAY), True),
        (report("s", "app/b.py"), False),
    ],
)
def test_a_report_needs_the_subroutine_and_the_time(entry, right):
    scores = score([STEP, CREEP, SPIKE], [entry])
    assert (scores.recall, scores.precision) == ((0.5, 1) if right else (0, 0))


def test_a_second_report_of_one_regression_is_false():
    scores = score([STEP, CREEP], [report(), report("g")])
    assert (scores.precision, scores.misses) == (0.5, [CREEP])
    assert [each.subroutine for each in scores.false_reports] == ["g"]


@pytest.mark.parametrize(
    ("causes", "first", "top_three"),
    [(["guilty", "a"], 1, 1), (["a", "b", "guilty"], 0, 1), (["a", "b", "c", "guilty"], 0, 0), ([], 0, 0)],
)
def test_causes_count_only_where_there_is_one(causes, first, top_three):
    scores = score([STEP, CREEP], [report(causes=causes), report("h", "app/b.py", causes=[])])
    assert (scores.cause_first, scores.cause_in_top_three, len(scores.wrong_causes)) == (first, top_three, 1 - first)


@pytest.mark.parametrize("entry", [{}, 7, report() | {"started": "noon"}, report() | {"causes": None}])
def test_a_malformed_report_is_refused(entry):
    with pytest.raises(InputError, match="regression 2 of the report"):
        score([STEP], [report(), entry])


@pytest.mark.parametrize("rounds", ROUNDS)
def test_any_report_gives_scores_or_a_clear_error(rounds):
    sound, chance, scored = json.dumps([report()]).encode(), random.Random(1), 0
    for _ in range(rounds):
        try:
            reports = json.loads(damaged(sound, chance, ['", "started": null, "', '", "causes": [1], "', "9999"]))
        except ValueError:
            continue
        with suppress(InputError):
            scored += score([STEP], reports).precision in (0, 1)
    assert scored
