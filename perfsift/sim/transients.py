"""Look-alikes in which one function's cost really rises, but does not stay up."""

from perfsift.core.units import DAY, HOUR, MINUTE, WEEK
from perfsift.sim.plan import Plan
from perfsift.sim.releases import Release
from perfsift.sim.sizes import BEGIN


def spike(plan: Plan) -> None:
    target, start = plan.target(scale=3), plan.moment()
    plan.vary(target, plan.curves.during(start, plan.rng.uniform(15 * MINUTE, 3.5 * HOUR)))
    plan.note(start, [target.function])


def repeated_spikes(plan: Plan) -> None:
    target, start = plan.target(scale=3), plan.moment()
    for gap in (0, *plan.rng.uniform(2.5 * HOUR, 7 * HOUR, 4).cumsum()):
        plan.vary(target, plan.curves.during(start + gap, plan.rng.uniform(15, 45) * MINUTE))
    plan.note(start, [target.function])


def cold_cache(plan: Plan) -> None:
    target, release = plan.target(scale=4), plan.calendar.book()
    plan.vary(target, plan.curves.fading(release.time, half_life=plan.rng.uniform(20, 60) * MINUTE))
    plan.note(release.time, [target.function])


def _slow_and_revert(plan: Plan, release: Release, severity: float) -> None:
    (function, _, factor), line = plan.target(scale=2), plan.words.statement()
    factor = 1 + severity * (factor - 1)
    title = plan.commit(release, lambda: plan.program.insert(function, line, factor)).title
    following = plan.calendar.beside(release, 1)
    plan.commit(following, lambda: plan.program.withdraw(function, line, factor), f'Revert "{title}"')
    plan.note(release.time, [function])


def quick_revert(plan: Plan) -> None:
    release = plan.calendar.book_alone(4 * HOUR)
    hot_fix = plan.calendar.add(plan.moment(release.time + HOUR, release.time + 2.5 * HOUR))
    hot_fix.booked = hot_fix.exclusive = True
    _slow_and_revert(plan, release, severity=1)


def canary_rolled_back(plan: Plan) -> None:
    release, length = plan.calendar.book_alone(3 * HOUR), int(plan.rng.uniform(1, 2.5) * HOUR)
    release.reach = plan.rng.uniform(0.05, 0.2) * plan.curves.during(release.time, length)
    release.rolled_back = release.time + length
    _slow_and_revert(plan, release, severity=10)  # enough to show from a few hosts


def _peak(plan: Plan, period: int, length: float) -> None:
    target = plan.target(scale=2)
    plan.vary(target, plan.curves.recurring(period, length))
    plan.note(BEGIN, [target.function])


def daily_peak(plan: Plan) -> None:
    _peak(plan, DAY, plan.rng.uniform(3, 12) * HOUR)


def weekly_peak(plan: Plan) -> None:
    _peak(plan, WEEK, plan.rng.uniform(8, 30) * HOUR)


def dip(plan: Plan) -> None:
    """The return to normal looks like a rise."""
    target, start = plan.target(scale=2, most_growth=0.7), plan.moment()
    length = plan.rng.uniform(3, 14) * HOUR
    plan.vary(target._replace(factor=0.3), plan.curves.during(start - length, length))
    plan.note(start, [target.function])
