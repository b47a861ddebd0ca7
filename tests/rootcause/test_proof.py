"""The decisions of a proof, on runs drawn from known costs. `test_prove_command.py` has real runs."""

from dataclasses import replace

import numpy as np
import pytest

from perfsift.core.findings import Candidate, Growth
from perfsift.rootcause.git import Commit
from perfsift.rootcause.proof import Investigation, RunFailedError, Suspect, measured_frames

MAIN, SLOW, REST = "main (src/app.py)", "digest (src/work.py)", "rest (src/app.py)"
RISE = Candidate("digest (work.py)", 0, 0, 0.1, 0.3, growth=(Growth(("main (app.py)", "digest (work.py)"), 0.1, 0.3),))
OLD, NEW = {(MAIN, SLOW): 100, (REST,): 900}, {(MAIN, SLOW): 300, (REST,): 900}


def investigation(costs, seed=0, noise=0.02, rise=RISE):
    chance = np.random.default_rng(seed)

    def run(commit):
        if costs[commit] is None:
            raise RunFailedError(commit)
        speed = chance.lognormal(0, noise)
        return {stack: chance.poisson(cost * speed) for stack, cost in costs[commit].items()}

    def pairs(old, new):
        while True:
            yield run(old), run(new)

    found = Investigation(rise, pairs, 30, lambda _: None)
    assert found.reproduces("old", "new")
    return found


@pytest.mark.parametrize(
    ("costs", "outcome"),
    [
        (NEW, "proven"),
        (OLD, "cleared"),
        ({(MAIN, SLOW): 300, (REST,): 700}, "cleared"),
        ({(MAIN, SLOW): 100, (REST,): 1200}, "cleared"),
        ({(MAIN, SLOW): 115, (REST,): 1035}, "cleared"),
        (None, "failed"),
    ],
    ids=["guilty", "harmless", "moves cost", "slows other code", "slows all a little", "fails"],
)
def test_only_the_commit_that_adds_the_cost_is_proven(costs, outcome):
    found = investigation({"old": OLD, "new": NEW, "suspect": costs})
    result = found.try_suspect(Suspect("suspect", "old", "suspect"))
    assert result.outcome == outcome
    assert outcome != "proven" or result.whole.low < 0.2 < result.whole.high


@pytest.mark.parametrize(("costs", "outcome"), [({(MAIN, SLOW): 120, (REST,): 1080}, "proven"), (OLD, "cleared")])
def test_an_endpoint_is_measured_by_the_whole_command(costs, outcome):
    found = investigation({"old": OLD, "new": NEW, "suspect": costs}, rise=replace(RISE, subroutine="[endpoint=/cart]"))
    assert found.try_suspect(Suspect("suspect", "old", "suspect")).outcome == outcome


def test_noise_proves_no_harmless_commit():
    trials = (investigation({"old": OLD, "new": NEW}, seed, noise=0.2) for seed in range(100))
    assert "proven" not in {trial.try_suspect(Suspect("old", "old", "old")).outcome for trial in trials}


def test_a_subroutine_with_a_new_name_is_measured_by_its_caller():
    found = investigation({"old": {(MAIN, "sum (src/work.py)"): 100, (REST,): 900}, "new": NEW, "renamed": OLD})
    assert found.frames == ("main (app.py)",)
    assert found.try_suspect(Suspect("renamed", "old", "renamed")).outcome == "cleared"


def test_a_new_subroutine_with_several_callers_is_measured_in_them_all():
    stacks = [(MAIN, caller, SLOW) for caller in (REST, "other (src/app.py)")]
    rise = replace(RISE, subroutine=SLOW, growth=tuple(Growth(stack, 0, 0.1) for stack in stacks))
    runs = [({stack[:2]: 1 for stack in stacks}, dict.fromkeys(stacks, 2))]
    assert set(measured_frames(rise, runs)) == {stack[1] for stack in stacks}


def test_functions_that_rose_together_are_measured_together():
    others = [f"part_{number} (src/work.py)" for number in range(5)]
    old = OLD | {(MAIN, other): 50 for other in others}
    new = OLD | {(MAIN, other): 90 for other in others}
    found = investigation({"old": old, "new": new}, rise=replace(RISE, merged=dict.fromkeys(others, 0.03)))
    assert found.try_suspect(Suspect("new", "old", "new")).outcome == "proven"


@pytest.mark.parametrize("guilty", "abcdef")
@pytest.mark.parametrize("is_rollback", [False, True])
def test_bisection_finds_the_commit_on_either_side_of_a_merge(guilty, is_rollback):
    parents = {"a": ["base"], "b": "a", "c": "b", "d": "a", "e": "d", "m": "ce", "f": "m"}
    has_it = {"base": False}
    for id, its in parents.items():
        has_it[id] = id == guilty or any(has_it[parent] for parent in its)
    costs = {id: NEW if has != is_rollback else OLD for id, has in has_it.items()} | {"old": OLD, "new": NEW}
    commits = [Commit(id, 0, tuple(its)) for id, its in parents.items()]
    assert investigation(costs).bisect("base", commits, set("abcdef"), is_rollback).id == guilty


@pytest.mark.parametrize(("broken", "found"), [("b", "d"), ("c", None)])
def test_bisection_goes_round_a_commit_that_fails_and_does_not_guess(broken, found):
    costs = {"old": OLD, "a": OLD, "b": OLD, "c": OLD, "d": NEW, "new": NEW, broken: None}
    commits = [Commit(id, 0, (parent,)) for parent, id in zip(["old", *"abc"], "abcd", strict=True)]
    commit = investigation(costs).bisect("old", commits, set("abcd"), False)
    assert (commit and commit.id) == found
