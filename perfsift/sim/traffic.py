"""Look-alikes in which the load or the sampling changes, and no code gets more expensive."""

from perfsift.core.units import HOUR, MINUTE
from perfsift.sim.plan import Plan
from perfsift.sim.program import Function
from perfsift.sim.stacks import requests_through


def _shift(plan: Plan, handler: Function, factor: float) -> None:
    start = plan.moment()
    handler.requests = requests_through(handler) * (
        1 + (factor - 1) * plan.curves.rise(start, plan.rng.uniform(0, HOUR))
    )
    plan.note(start, [handler])


def _whole_endpoint(plan: Plan) -> Function:
    """Claims a handler with all its code, where a regression would have too few samples to show."""
    private = plan.service.private
    handler = plan.claim_any(handler for handler in plan.service.handlers if plan.is_free(*private[handler]))
    plan.claim(*private[handler])
    return handler


def more_traffic(plan: Plan) -> None:
    _shift(plan, plan.claim_any(plan.service.handlers), plan.rng.uniform(1.25, 1.9))


def less_traffic(plan: Plan) -> None:
    _shift(plan, _whole_endpoint(plan), plan.rng.uniform(0.3, 0.7))


def new_endpoint(plan: Plan) -> None:
    area, release = plan.words.function_name().partition("_")[2].replace("_", ""), plan.calendar.book()
    handler = plan.service.endpoint(area, plan.rng.uniform(0.01, 0.05))
    functions = [handler, *plan.service.private[handler]]
    plan.claim(*functions)

    def edit() -> None:
        plan.program.edit(plan.words.one_of(plan.service.routers)).routes.append(handler)
        for function in functions:
            plan.program.add(function)

    plan.commit(release, edit, f"Launch /{area}")
    plan.note(release.time, [handler])


def endpoint_retired(plan: Plan) -> None:
    handler, release = _whole_endpoint(plan), plan.calendar.book()

    def edit() -> None:
        [router] = plan.program.callers(handler)
        plan.program.edit(router).routes.remove(handler)
        for function in (handler, *plan.service.private[handler]):
            plan.program.remove(function)

    plan.commit(release, edit, f"Retire /{handler.file.split('/')[1]}")
    plan.note(release.time, [handler])


def incident(plan: Plan) -> None:
    """A backend fails for an hour or two, and retries and logging soar under every endpoint."""
    start, functions = plan.moment(), (plan.service.retry, plan.service.log)
    trouble = plan.curves.during(start, plan.rng.uniform(1, 2) * HOUR) * plan.curves.red_noise(0.3, 20 * MINUTE)
    for function in functions:
        usual = plan.curves.flat() if function.demand is None else function.demand
        function.demand = usual * (1 + plan.rng.uniform(5, 15) * trouble)
    plan.note(start, functions)


def outage(plan: Plan) -> None:
    """No samples arrive at all."""
    start = plan.moment()
    plan.coverage *= 1 - plan.curves.during(start, plan.rng.uniform(60, 80) * MINUTE)
    plan.note(start)


def partial_reporting(plan: Plan) -> None:
    start = plan.moment()
    plan.coverage *= 1 - plan.rng.uniform(0.7, 0.99) * plan.curves.during(start, plan.rng.uniform(1, 1.5) * HOUR)
    plan.note(start)


def samples_doubled(plan: Plan) -> None:
    """The sampling rate or the fleet is doubled."""
    start = plan.moment()
    plan.coverage *= 1 + plan.curves.rise(start)
    plan.note(start)
