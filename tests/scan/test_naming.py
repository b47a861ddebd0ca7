"""Which subroutine a report is named after, where several could be."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from perfsift.config import Config
from perfsift.core.findings import Candidate, Growth, Verdict
from perfsift.core.model import Profile
from perfsift.core.units import HOUR
from perfsift.scan.stages import Outcome
from perfsift.scan.tracking import changed_regressions
from perfsift.store import Store
from tests.scanned_shop import END, SLOWER, START, scan


def test_shared_code_that_is_slower_for_one_caller_is_named_itself(tmp_path):
    steps = {"name": "steps", "threshold": "0.05%", "history": "1d"}
    config = Config(store=tmp_path / "store", services={"shop": {"scans": [steps]}})
    stacks = [
        tuple(f"{name} (app.py)" for name in ("main", f"page_{page}", "render", leaf))
        for page in range(6)
        for leaf in ("escape", "join", "lookup", "indent")
    ]
    random = np.random.default_rng(1)
    counts = {
        (time, stack): int(random.poisson(1000 + 1500 * (row == 0 and time >= SLOWER)))
        for time in range(START, END, 600)
        for row, stack in enumerate(stacks)
    }
    Store.of(config).write("shop", [Profile.from_counts(counts)], 600)
    [found] = scan(config, END)
    assert (found.subroutine, found.growth[0].stack) == ("escape (app.py)", stacks[0])


def test_a_leftover_of_a_regression_does_not_take_its_name(shop):
    known, job = shop.regression, SimpleNamespace(tolerance=2 * HOUR, as_of=END + 2 * HOUR)
    stack = known.growth[0].stack
    leftover = Candidate(stack[1], known.started, known.started, 0.9, 0.9 + known.size / 40, error=known.error / 9)
    leftover = replace(leftover, growth=(Growth(stack, 0, leftover.size),), regression_id=known.id)
    outcome = Outcome(None, [leftover.judged(Verdict("pairwise", False, "it is one regression"))], {})
    [changed] = changed_regressions(job, outcome, [known], lambda *_: "")
    assert (changed.subroutine, changed.size) == (known.subroutine, known.size)


def test_a_step_keeps_its_start_when_a_longer_scan_sees_a_ramp_around_it(shop):
    known, job = shop.regression, SimpleNamespace(tolerance=2 * HOUR, as_of=END + 20 * HOUR)

    def after_a_ramp_of(size):
        times = known.started - HOUR, known.started + 6 * HOUR
        ramp = Candidate(
            known.subroutine, *times, known.before, known.before + size, part=known.part, error=known.error / 2
        )
        ramp = replace(ramp, regression_id=known.id).judged(Verdict("same-regression", False, "it was reported"))
        return changed_regressions(job, Outcome(None, [ramp], {}), [known], lambda *_: "")

    assert after_a_ramp_of(known.size) == []
    assert [one.is_gradual for one in after_a_ramp_of(3 * known.size)] == [True]


def _after_a_repeat(known, subroutine, stack, size, support=None):
    """Returns the regression after a later scan has merged a more precise rise into it."""
    causes = [replace(cause, support=support or cause.support) for cause in known.causes]
    rise = Candidate(subroutine, known.started, known.started, 0.1, 0.1 + size, known.error / 2, part=known.part)
    rise = replace(rise, growth=(Growth(stack, 0, size),), causes=tuple(causes), regression_id=known.id)
    outcome = Outcome(None, [rise.judged(Verdict("pairwise", False, "it is one regression"))], {})
    job = SimpleNamespace(tolerance=2 * HOUR, as_of=END + 2 * HOUR)
    return next(iter(changed_regressions(job, outcome, [known], lambda *_: "")), known)


def test_a_caller_takes_the_name_only_if_the_cause_bears_more_directly_on_it(shop):
    known, stack = shop.regression, shop.regression.growth[0].stack
    caller = stack[stack.index(known.subroutine) - 1]
    assert _after_a_repeat(known, caller, stack, known.size).subroutine == known.subroutine
    unsure = replace(known, causes=(replace(known.causes[0], support=0.4),))
    assert _after_a_repeat(unsure, caller, stack, known.size, support=1).subroutine == caller


def test_a_report_has_the_name_and_size_of_the_largest_piece_of_its_cause(shop):
    known, other = shop.regression, "other (shop/other.py)"
    assert _after_a_repeat(known, other, (other,), 4 * known.size).subroutine == other
    assert _after_a_repeat(known, other, (other,), known.size).subroutine == known.subroutine
    assert _after_a_repeat(known, known.subroutine, (other, known.subroutine), known.size / 4).size == known.size
