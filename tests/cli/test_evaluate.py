import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.bench.formats.labelled import read_labels
from perfsift.core.errors import InputError


@pytest.fixture
def evaluate(perfsift):
    """On two series with a step of 1% at row 40, and one without."""
    rng = np.random.default_rng(0)
    for name, step in {"a": 1, "b": 1, "flat": 0}.items():
        values = np.repeat([100, 100 + step], 40) + rng.normal(0, 0.1, 80)
        Path(f"{name}.csv").write_text("run,value\n" + "".join(f"{at},{one}\n" for at, one in enumerate(values)))

    def run(*words, labels='{"a": [40], "b.csv": [[43], [38]], "flat": []}'):
        Path("labels.json").write_text(labels)
        return perfsift("evaluate", ".", *words)

    return run


def methods(outcome):
    return json.loads(outcome.out)["methods"]


def test_scores_each_method_within_the_margin(evaluate):
    default, zero = methods(evaluate("--method", "default", "--method", "zero", "--format", "json"))
    assert (default["precision"], default["recall"], default["f1"]) == (1, 1, 1)
    assert (zero["precision"], zero["recall"], zero["f1"]) == pytest.approx((1, 2 / 3, 7 / 9))
    [strict] = methods(evaluate("--margin", "1", "--format", "json"))
    assert [one["f1"] for one in strict["series"]] == [1, 0.5, 1]


def test_the_search_finds_the_setting_that_fits(evaluate):
    [result] = methods(evaluate("--method", "perfherder", "--search", "--set", "threshold=7", "--format", "json"))
    search = result["search"]
    assert result["f1"] == pytest.approx(7 / 9)
    assert (search["tried"], search["best"]["f1"], search["held_out_f1"]) == (8, 1, 1)
    assert search["best"]["settings"]["min_change"] < 0.02


def test_text_says_which_flags_to_use(evaluate):
    outcome = evaluate("--method", "perfherder", "--try", "min_change=5%,0.5%", "--try", "fore=1,12")
    assert outcome.out.splitlines() == [
        "3 series, with a margin of 5 runs",
        "method      precision  recall     F1",
        "perfherder      1.000   0.667  0.778",
        "  best          1.000   1.000  1.000  of 2: --set min_change=0.005",
        "  F1 1.000 on series left out of the choice, 1.000 with the best for each series",
    ]
    assert "2 combinations left out: for the method perfherder, fore must be at least 2" in outcome.err


def test_online_methods_are_scored_by_their_alarms(evaluate):
    words = "--online", "--method", "shewhart", "--set", "limit=6", "--format", "json"
    [result] = methods(evaluate(*words, labels='{"a": [40], "b": [36]}'))
    assert (result["f1"], result["delay"], result["run_length"]) == (1, 2, None)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ("", "this is not JSON"),
        ("[]", "it names no series"),
        ('{"a": [1.5]}', "are not rows counted from 0"),
        ('{"a": [80]}', "it has 80 runs, and a label at 80"),
        ('{"gone": []}', "no file beside it can be"),
    ],
)
def test_wrong_labels_are_explained(evaluate, labels, words):
    outcome = evaluate(labels=labels)
    assert (outcome.status, words in outcome.err) == (4, True)


ANY = st.recursive(
    st.none() | st.integers() | st.floats() | st.just("1"), lambda inner: st.lists(inner, max_size=3), max_leaves=6
)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.binary(max_size=20)
    | st.dictionaries(st.text("a./*\0", max_size=3), ANY, max_size=2).map(lambda one: json.dumps(one).encode())
)
def test_any_labels_give_rows_or_a_clear_error(tmp_path_factory, content):
    folder = tmp_path_factory.getbasetemp() / "labels"
    folder.mkdir(exist_ok=True)
    (folder / "a.csv").touch()
    (folder / "labels.json").write_bytes(content)
    try:
        read = read_labels(folder)
    except InputError:
        return
    assert all(row >= 0 for _, labels in read for own in labels for row in own)
