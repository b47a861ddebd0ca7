"""`analyze --follow`, `train` and `evaluate --online`, as a user calls them."""

import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from perfsift.sim.streams import labelled_streams
from tests.wheels import needs_pymoo

ROWS = np.arange(240)
NOISE = np.random.default_rng(1).normal(size=(2, 240))
LATENCY = 100 + NOISE[0] * np.where(ROWS >= 160, 0.1, 1) + 8 * (ROWS >= 80)
TABLE = "run,latency,throughput\n" + "".join(
    f"{row},{LATENCY[row]},{50 + NOISE[1, row] + 7 * (row >= 120)}\n" for row in ROWS
)


@pytest.fixture
def follow(perfsift, monkeypatch):
    def run(text, *words):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return perfsift("analyze", "-", "--online", "--follow", *words)

    return run


def test_following_tells_worse_from_better_and_from_a_change_of_spread(follow):
    status, out, _ = follow(TABLE, "--fail-on-regression")
    said = [line.split(": ")[1].split(" at row ")[0] for line in out.splitlines()]
    assert (status, said) == (3, ["latency got worse", "throughput got better", "latency changed"])


def column(seed, spread=1, step=0):
    noise = np.random.default_rng(seed).normal(size=120)
    return "\n".join(map(str, ["time_ms", *(100 + np.where(ROWS[:120] >= 80, step + spread * noise, noise))]))


@pytest.mark.parametrize(("spread", "step", "least", "most"), [(5, 0, 0, 3), (1, 3, 29, 30), (1, 20, 30, 30)])
def test_following_seldom_takes_wider_noise_for_a_step(follow, spread, step, least, most):
    outputs = [follow(column(seed, spread, step)).out for seed in range(30)]
    assert least <= sum(bool(re.search(r"got \w+ at row (7[5-9]|8)", out)) for out in outputs) <= most


@pytest.mark.parametrize("format", ["text", "markdown", "html"])
def test_wider_noise_is_neither_worse_nor_better(perfsift, format):
    Path("results.csv").write_text(column(3, spread=5))
    status, out, _ = perfsift("analyze", "results.csv", "--online", "--format", format, "--fail-on-regression")
    assert (status, "1 change and no open regression" in out) == (0, True)
    said = re.findall(r'(?:% |\| |class="trend |"kind": ?")(worse|better|changed)', out)
    assert said == ["changed"] * (2 if format == "html" else 1)


@pytest.mark.parametrize("method", ["network", "page-hinkley"])
def test_following_raises_the_alarms_of_the_whole_file(perfsift, follow, method):
    Path("results.csv").write_text(TABLE)
    words = "--method", method, "--metric", "latency", "--format", "json"
    [series] = json.loads(perfsift("analyze", "results.csv", "--online", *words).out)["series"]
    followed = map(json.loads, follow(TABLE, *words).out.splitlines())
    expected = [(one["index"], one["detected"]) for one in series["changes"]]
    assert [(one["index"], one["detected"]) for one in followed] == expected != []


def test_an_alarm_is_printed_while_the_input_is_still_open():
    words = [sys.executable, "-m", "perfsift", "analyze", "-", "--online", "--follow", "--format", "json"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        print(*LATENCY[:95], sep="\n", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["index"] == 80
    assert process.returncode == 0


def test_an_input_without_values_does_not_pass(follow):
    status, _, err = follow("run,latency\n")
    assert (status, "without a single value" in err) == (8, True)


def write_labelled(folder, changes, seed):
    Path(folder).mkdir()
    labels = {}
    for number, (values, truth) in enumerate(labelled_streams(changes, seed)):
        Path(folder, f"s{number}.csv").write_text("\n".join(["value", *map(str, values)]))
        labels[f"s{number}"] = truth.tolist()
    Path(folder, "labels.json").write_text(json.dumps(labels))


@needs_pymoo
def test_a_model_from_labelled_series_is_repeatable_and_works_on_others(perfsift, monkeypatch):
    monkeypatch.setattr("perfsift.detect.online.training._GENERATIONS", 3)
    monkeypatch.setattr("perfsift.detect.online.training._LEAST_EXAMPLES", 4000)
    write_labelled("own", 20, 1)
    write_labelled("others", 20, 2)
    for name in ("model.json", "again.json"):
        assert perfsift("train", "own", "--simulated", 100, "--output", name).status == 0
    assert Path("model.json").read_bytes() == Path("again.json").read_bytes()
    words = "--online", "--model", "model.json", "--method", "network", "--method", "forest", "--method", "vote"
    results = json.loads(perfsift("evaluate", "others", *words, "--format", "json").out)["methods"]
    assert [one["f1"] > 0.5 and 0 < one["delay"] <= 25 for one in results] == [True] * 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["few", "--output", "model.json"], "it takes 10"),
        (["--output", "nowhere/model.json"], "a folder that exists"),
        (["--output", "model.json", "--simulated", "3"], "from 50 to 100,000"),
    ],
)
@needs_pymoo
def test_training_refuses_at_once_what_cannot_work(perfsift, words, message):
    write_labelled("few", 5, 1)
    status, _, err = perfsift("train", *words)
    assert (status != 0, message in err, Path("model.json").exists()) == (True, True, False)
