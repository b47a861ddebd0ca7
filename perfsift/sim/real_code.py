"""Events of the kinds that releases of real libraries have shown. A fleet has them only if they are asked for."""

from dataclasses import replace

from perfsift.core.names import normal_frame
from perfsift.sim.plan import Plan
from perfsift.sim.program import Call, Function
from perfsift.sim.releases import Edit
from perfsift.sim.stacks import COLLECTOR, cost_per_call


def restructured(plan: Plan) -> None:
    """A function gives most of its work to two new ones, one above and one below it, and the three cost far more."""
    leaves = [function for function in plan.private if not function.calls]
    (old, size, factor), release = plan.target(leaves, scale=3), plan.calendar.book()
    caller, added = plan.service.parent[old], old.cost * (factor - 1)
    outer, inner = (plan.service.function(old.file, cost=0.35 * old.cost + added / 2) for _ in range(2))

    def edit() -> None:
        plan.program.edit(caller).calls[plan.program.add(outer)] = caller.calls.pop(old)
        outer.calls[old], old.calls[plan.program.add(inner)] = Call(1), Call(1)
        plan.program.insert(old, plan.words.statement(), 0.3)

    plan.regression(release, plan.commit(release, edit), size, outer, old, inner)


def beside_refactoring(plan: Plan) -> None:
    """One commit makes a function slower, and moves the work of a heavier one into a new function."""
    (function, size, factor), release = plan.target(scale=3), plan.calendar.book()
    giver = plan.target(scale=6, most_growth=0.8).function
    taker = plan.service.function(giver.file, cost=0.8 * giver.cost)

    def edit() -> None:
        plan.program.insert(function, plan.words.statement(), factor)
        giver.calls[plan.program.add(taker)] = Call(1)
        plan.program.insert(giver, plan.words.statement(), 0.2)

    plan.regression(release, plan.commit(release, edit), size, function)


def spread_thin(plan: Plan) -> None:
    """A function passes larger data down, and each function below it gets slower by a factor of its own."""

    def private_below(function: Function) -> list[Function]:
        return [callee for callee in function.below() if callee in plan.private]

    def level(function: Function) -> float:
        return sum(map(plan.own_share, private_below(function)))

    among = [other for other in plan.private if len(private_below(other)) > 2 and plan.is_free(*private_below(other))]
    (function, size, _), release = plan.target(among, level, scale=3), plan.calendar.book()
    below = private_below(function)
    plan.claim(*below)

    def edit() -> None:
        plan.program.insert(function, plan.words.statement())
        for callee in below:
            callee.cost += size / len(below) / plan.share_of(callee, 1)

    plan.regression(release, plan.commit(release, edit), size, function)


def with_side_effect(plan: Plan) -> None:
    """A function gets slower, and with it a library, in stacks that do not show the function."""
    (function, size, factor), release = plan.target(scale=6), plan.calendar.book()
    libraries = [library for library in plan.service.libraries if len(plan.program.callers(library)) > 2]
    library = min(plan.free(libraries), key=lambda other: abs(plan.share_of(other, cost_per_call(other)) - size))
    plan.claim(library)

    def edit() -> None:
        plan.program.insert(function, plan.words.statement(), factor)
        library.cost *= 1 + size / 2 / plan.own_share(library)

    plan.regression(release, plan.commit(release, edit), size, function)


def more_garbage(plan: Plan) -> None:
    """Garbage collection costs three times as much, wherever it runs. No diff shows why."""
    collecting, release = [function for function in plan.calls if function.garbage], plan.calendar.book()

    def edit() -> None:
        plan.program.append("docs/changes.md", "- Keep results for longer\n")
        for function in collecting:
            _add_garbage(function, 2 * function.garbage * function.cost)

    plan.commit(release, edit)
    note = plan.note(release.time)
    note.frames = COLLECTOR, normal_frame(COLLECTOR)
    note.size = 2 * sum(other.garbage * plan.own_share(other) for other in collecting)


def collector_moves(plan: Plan) -> None:
    """After a release, garbage collection interrupts another function than before."""
    (old, size, _), new, release = plan.target(scale=2), plan.target().function, plan.calendar.book()
    _add_garbage(old, size / plan.share_of(old, 1))

    def edit() -> None:
        plan.program.append("docs/changes.md", "- Allocate in another order\n")
        _add_garbage(old, -size / plan.share_of(old, 1))
        _add_garbage(new, size / plan.share_of(new, 1))

    plan.commit(release, edit)
    plan.note(release.time, [new, old])


def moved_in_two_commits(plan: Plan) -> None:
    """One commit copies a function to another module under another name, and a second one switches to the copy."""
    old, release = plan.target(scale=2, most_growth=0.8).function, plan.calendar.book()
    caller, file = plan.service.parent[old], old.file.removesuffix(".py") + "_base.py"
    new = replace(old, name=plan.words.function_name(), file=file, lines=list(old.lines))

    def switch() -> None:
        plan.program.edit(caller).calls[new] = caller.calls.pop(old)
        plan.program.remove(old)

    # A release's commits are made in any order.
    steps: list[Edit] = [switch, lambda: plan.program.add(new)]
    for _ in range(len(steps)):
        plan.commit(release, lambda: steps.pop()())
    plan.note(release.time, [new, old])


def _add_garbage(function: Function, cost: float) -> None:
    collecting = max(function.garbage * function.cost + cost, 0)
    function.cost += cost
    function.garbage = collecting / function.cost


REGRESSIONS = restructured, beside_refactoring, spread_thin, with_side_effect, more_garbage
LOOK_ALIKES = collector_moves, moved_in_two_commits
