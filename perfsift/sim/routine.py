"""The everyday changes among which a guilty one has to be found."""

from functools import partial

from perfsift.core.units import DAY
from perfsift.sim.plan import Plan
from perfsift.sim.program import Function
from perfsift.sim.releases import Release
from perfsift.sim.service import PACKAGES
from perfsift.sim.sizes import BEGIN, END
from perfsift.sim.words import in_prose


def add_routine_changes(plan: Plan) -> None:
    """Comes after all events, so that it knows which functions to leave alone."""
    free = plan.free(plan.program.functions())
    for note in plan.notes:
        if note.culprit:
            _add_decoys(plan, *note.culprit, free)
    blamed = {frame.partition("(")[2].partition("/")[0] for note in plan.notes for frame in note.frames}
    packages = [package for package in PACKAGES if package not in blamed]
    for release in plan.calendar.releases[1:]:
        for _ in range(plan.size.harmless_commits):
            function, draw = plan.words.one_of(free), plan.rng.random()
            if draw < 0.01 and packages:
                plan.commit(release, partial(plan.service.upgrade, plan.words.one_of(packages)), "Update dependencies")
            elif draw < 0.1:
                _add_test(plan, release, function)
            elif draw < 0.15:
                plan.commit(release, partial(plan.program.append, "docs/changes.md", f"- {plan.words.title()}\n"))
            else:
                _add_harmless_edit(plan, release, [function, *(plan.words.one_of(free) for _ in range(int(draw * 3)))])
    for _ in range(2 * (END - BEGIN) // DAY):
        plan.configure(plan.moment(BEGIN, END), plan.words.one_of(free))


def _add_harmless_edit(plan: Plan, release: Release, functions: list[Function]) -> None:
    def edit() -> None:
        for function in functions:  # real edits are never quite free, but these stay far below the threshold
            drift = min(0.02, plan.size.threshold / 20 / max(plan.own_share(function), 1e-12))
            plan.program.insert(function, plan.words.statement(), 1 + drift * plan.rng.uniform(-1, 1))

    plan.commit(release, edit)


def _add_test(plan: Plan, release: Release, function: Function, title: str = "") -> None:
    name = function.name.rpartition(".")[2]
    text = f"def test_{name}_{plan.rng.integers(1000)}(ctx):\n    assert ctx.run('{function.name}')\n\n\n"
    plan.commit(release, partial(plan.program.append, f"tests/test_{function.file.split('/')[1]}.py", text), title)


def _add_decoys(plan: Plan, function: Function, release: Release, free: list[Function]) -> None:
    subject, callers = (
        in_prose(function.name),
        [caller for caller in plan.program.callers(function) if plan.is_free(caller)],
    )
    comment, test, caller, neighbour, title = plan.rng.random(5) < 0.4
    if comment:
        remark = f"# The {subject} may be incomplete here."
        plan.commit(release, lambda: plan.program.insert(function, remark), f"Rework {function.name}")
    if test:
        _add_test(plan, release, function, f"Cover {function.name} with a much larger input")
    if caller and callers:
        plan.rework(release, plan.words.one_of(callers))
    if neighbour:
        plan.rework(plan.calendar.beside(release, plan.words.one_of((-1, 1))), function)
    if title:
        plan.rework(release, plan.words.one_of(free), title=f"Recompute the {subject} on every request")
