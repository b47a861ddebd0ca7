"""Events that deserve exactly one report each."""

from perfsift.core.units import DAY, HOUR, MINUTE
from perfsift.sim.plan import PendingEvent, Plan, Target
from perfsift.sim.program import Call, Function
from perfsift.sim.releases import Release
from perfsift.sim.service import PACKAGES
from perfsift.sim.sizes import FIRST_EVENT, LAST_EVENT
from perfsift.sim.stacks import cost_per_call, requests_through


def _slow_down(plan: Plan, target: Target, release: Release | None = None) -> PendingEvent:
    release = release or plan.calendar.book()
    return plan.regression(release, plan.rework(release, target.function, target.factor), target.size, target.function)


def own_code(plan: Plan) -> None:
    _slow_down(plan, plan.target())


def shared_helper(plan: Plan) -> None:
    shared = [helper for helper in plan.service.helpers if len(plan.program.callers(helper)) >= 3]
    inner = [function for helper in shared for function in helper.below() if function.file == helper.file]
    _slow_down(plan, plan.target(shared + inner))


def handler(plan: Plan) -> None:
    _slow_down(plan, plan.target(plan.service.handlers))


def _costlier_call(plan: Plan, callees: list[Function], code: str) -> None:
    pairs = {caller: callee for caller in plan.private for callee in caller.calls if callee in callees}

    def level(caller: Function) -> float:
        return plan.share_of(caller, caller.calls[pairs[caller]].times * cost_per_call(pairs[caller]))

    (caller, size, factor), release = plan.target(pairs, level), plan.calendar.book()
    call = Call(caller.calls[pairs[caller]].times * factor, code)
    cause = plan.commit(release, lambda: plan.program.edit(caller).calls.update({pairs[caller]: call}))
    plan.regression(release, cause, size, caller)


def more_calls(plan: Plan) -> None:
    _costlier_call(plan, plan.service.helpers, f"for each in ctx.{plan.words.thing()}_list:\n    ctx = {{}}(each)")


def library_call(plan: Plan) -> None:
    _costlier_call(plan, plan.service.libraries, f"ctx = {{}}(ctx.with_every_{plan.words.thing()}())")


def new_callee(plan: Plan) -> None:
    (caller, size, factor), release = plan.target(), plan.calendar.book()
    callee = plan.service.function(caller.file, cost=caller.cost * (factor - 1))
    cause = plan.commit(release, lambda: caller.calls.update({plan.program.add(callee): Call(1)}))
    plan.regression(release, cause, size, caller, callee)


def new_call(plan: Plan) -> None:
    """A function begins to call a helper that others already use."""
    (caller, size, factor), release = plan.target(), plan.calendar.book()
    helper = plan.words.one_of([other for other in plan.service.helpers if other not in caller.calls])
    call = Call(caller.cost * (factor - 1) / cost_per_call(helper))
    cause = plan.commit(release, lambda: plan.program.edit(caller).calls.update({helper: call}))
    plan.regression(release, cause, size, caller)


def nightly_job(plan: Plan) -> None:
    """It shows only when the job next runs, up to a day after its release."""
    job = plan.service.nightly
    runs = requests_through(job)
    costs = {
        other: job.calls[other].times * other.cost
        for other in plan.free(plan.service.private[job])
        if other in job.calls
    }
    function = max(costs, key=costs.__getitem__)
    plan.claim(function)
    note = _slow_down(plan, Target(function, 3 * costs[function] * runs.mean() / plan.usual_cpu, 4))
    times = plan.curves.times
    note.complete = int(times[(times > note.start) & (runs > runs.mean())][0])


def beside_dip(plan: Plan) -> None:
    """Shortly before it, code further down gets cheaper for half a day, for no reason."""

    def free_below(function: Function) -> list[Function]:
        return [other for other in function.below() if other in plan.service.parent and plan.is_free(other)]

    target = plan.target(function for function in plan.private if free_below(function))
    below = max(free_below(target.function), key=plan.own_share)
    plan.claim(below)
    start = _slow_down(plan, target).start
    plan.vary(Target(below, 0, 0.2), plan.curves.during(start - 2 * HOUR, 14 * HOUR))


def loop(plan: Plan) -> None:
    """All of a function's callees are called more often."""

    def private_below(function: Function) -> list[Function]:
        return [callee for callee in function.below() if callee in plan.service.parent]

    among = [
        function for function in plan.private if len(function.calls) > 1 and plan.is_free(*private_below(function))
    ]
    function, size, factor = plan.target(among, lambda other: plan.share_of(other, cost_per_call(other) - other.cost))
    plan.claim(*private_below(function))

    def edit() -> None:
        plan.program.edit(function).loop = f"for ctx in ctx.split_by_{plan.words.thing()}():"
        for call in function.calls.values():
            call.times *= factor

    release = plan.calendar.book()
    plan.regression(release, plan.commit(release, edit), size, function)


def two_functions(plan: Plan) -> None:
    """One commit slows two functions of one entry point."""
    families = [family for family in plan.service.private.values() if sum(map(plan.is_free, family)) > 1]
    first = plan.target(function for family in families for function in family)
    second = plan.target(next(family for family in families if first.function in family))

    def edit() -> None:
        for target in (first, second):
            plan.program.insert(target.function, plan.words.statement(), target.factor)

    release = plan.calendar.book()
    plan.regression(release, plan.commit(release, edit), first.size + second.size, first.function, second.function)


def crowded_release(plan: Plan) -> None:
    """Three unrelated regressions ship together."""
    release = plan.calendar.book()
    for _ in range(3):
        _slow_down(plan, plan.target(), release)


def slow_rollout(plan: Plan) -> None:
    length = int(plan.rng.uniform(5, 10) * HOUR)
    release = plan.calendar.book_alone(length + HOUR)
    release.reach, release.complete = plan.curves.rise(release.time, length), release.time + length
    _slow_down(plan, plan.target(scale=3), release)


def canary_first(plan: Plan) -> None:
    wait, part = int(plan.rng.uniform(2, 4) * HOUR), plan.rng.uniform(0.03, 0.15)
    release = plan.calendar.book_alone(wait + 2 * HOUR)
    release.complete = release.time + wait
    release.reach = part * release.reach + (1 - part) * plan.curves.rise(release.complete, 20 * MINUTE)
    _slow_down(plan, plan.target(), release)


def config_change(plan: Plan) -> None:
    target, release = plan.target(), plan.calendar.book()
    start = (release.time + plan.calendar.beside(release, 1).time) // 2
    plan.vary(target, plan.curves.rise(start))
    note = plan.note(start, [target.function])
    note.size, note.cause = target.size, plan.configure(start, target.function)
    plan.configure(plan.moment(start - HOUR, start + HOUR), plan.claim_any(plan.private))


def creep(plan: Plan) -> None:
    """Data piles up for days, and no change is to blame."""
    target, start = plan.target(scale=4), plan.moment(FIRST_EVENT - DAY / 2, FIRST_EVENT + DAY / 2)
    length = int(plan.rng.uniform(2.5, 4) * DAY)
    plan.vary(target, plan.curves.rise(start, length) ** plan.rng.uniform(0.8, 1.5))
    note = plan.note(start, [target.function])
    note.size, note.gradual, note.complete = target.size, True, start + length


def after_spike(plan: Plan) -> None:
    target = plan.target()
    spike = _slow_down(plan, target).start - plan.rng.uniform(1, 7) * DAY
    plan.vary(target, plan.rng.uniform(1, 3) * plan.curves.during(spike, plan.rng.uniform(1, 3) * HOUR))


def with_dip(plan: Plan) -> None:
    """For a while soon after it begins, the cost is back at its old level."""
    target = plan.target(scale=1.3)
    dip = _slow_down(plan, target).start + plan.rng.uniform(2, 6) * HOUR
    plan.vary(target, -plan.curves.during(dip, plan.rng.uniform(30, 80) * MINUTE) / target.factor)


def on_daily_season(plan: Plan) -> None:
    target = plan.target(scale=1.6)
    target.function.cost_factor = target.function.cost_factor * plan.curves.daily(0.4, plan.rng.uniform(0, 24))
    _slow_down(plan, target)


def optimisation_undone(plan: Plan) -> None:
    (function, size, factor), release = plan.target(), plan.calendar.book()
    earlier = plan.calendar.book(release.time - 6 * DAY, release.time - 3 * DAY)
    line = f"ctx = ctx.cached_{plan.words.thing()} or ctx"
    function.cost *= factor
    plan.commit(earlier, lambda: plan.program.insert(function, line, 1 / factor))
    plan.regression(
        release, plan.commit(release, lambda: plan.program.withdraw(function, line, 1 / factor)), size, function
    )


def twice(plan: Plan) -> None:
    """Two regressions of one function, days apart."""
    first = plan.target(most_growth=1)
    start = _slow_down(plan, first, plan.calendar.book(latest=FIRST_EVENT + 1.5 * DAY)).start
    level = plan.own_share(first.function) + first.size
    size = plan.detectable(first.size, level, first.function.noise)
    _slow_down(plan, Target(first.function, size, 1 + size / level), plan.calendar.book(start + 2.5 * DAY))


def fixed_later(plan: Plan) -> None:
    (function, size, factor), line = plan.target(), plan.words.statement()
    release = plan.calendar.book(latest=LAST_EVENT - 2.5 * DAY)
    note = plan.regression(
        release, plan.commit(release, lambda: plan.program.insert(function, line, factor)), size, function
    )
    later = plan.calendar.book(release.time + DAY, release.time + 2 * DAY)
    note.fix = plan.commit(later, lambda: plan.program.withdraw(function, line, factor)), later


def moved_and_added(plan: Plan) -> None:
    """A function is extracted and made more expensive in one commit. Only the addition counts."""
    (source, size, factor), release = plan.target(scale=1.5, most_growth=0.6), plan.calendar.book()
    destination = plan.service.function(source.file, cost=source.cost * (factor - 1))
    del destination.lines[1:]

    def edit() -> None:
        source.calls[plan.program.add(destination)] = Call(1)
        plan.program.move_code(source, destination, 0.75, 1)

    plan.regression(release, plan.commit(release, edit), size, source, destination)


def beside_optimisation(plan: Plan) -> None:
    """In the same release, another commit saves about as much in a sibling."""
    (sibling, _, _), release = plan.target(plan.with_free_siblings(), most_growth=0.7), plan.calendar.book()
    function = plan.claim_any(plan.siblings(sibling))
    level = plan.own_share(function)
    size = plan.detectable(max(plan.size.smallest, 0.6 * plan.own_share(sibling)), level, function.noise)
    plan.rework(release, sibling, 0.4)
    _slow_down(plan, Target(function, size, 1 + size / level), release)


def dependency_upgrade(plan: Plan) -> None:
    def package(function: Function) -> str:
        return function.file.partition("/")[0]

    pinned = (
        other
        for library in plan.service.libraries
        for other in (library, *library.below())
        if package(other) in PACKAGES
    )
    (function, size, factor), release = plan.target(pinned), plan.calendar.book()

    def edit() -> None:
        plan.service.upgrade(package(function))
        function.cost *= factor

    title = plan.words.one_of(("Update dependencies", f"Bump {package(function)}"))
    plan.regression(release, plan.commit(release, edit, title), size, function).culprit = None
