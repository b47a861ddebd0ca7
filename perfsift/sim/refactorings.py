"""Look-alikes that a commit makes: cost shows in a new place, or elsewhere is saved, and none is added."""

from perfsift.core.frames import join_frame
from perfsift.sim.plan import Plan
from perfsift.sim.program import Call, Function
from perfsift.sim.source import DECORATORS


def _move(plan: Plan, source: Function, destination: Function) -> None:
    release, part = plan.calendar.book(), plan.rng.uniform(0.5, 0.9)
    plan.commit(
        release, lambda: plan.program.move_code(source, destination, part, plan.calls[source] / plan.calls[destination])
    )
    plan.note(release.time, [destination, source])


def moved_to_sibling(plan: Plan) -> None:
    source = plan.target(plan.with_free_siblings(), scale=2, most_growth=0.8).function
    _move(plan, source, plan.claim_any(plan.siblings(source)))


def moved_far(plan: Plan) -> None:
    """To another module and another branch of the same entry point."""
    parent = plan.service.parent
    family_of = {function: family for family in plan.service.private.values() for function in family}

    def distant(source: Function) -> list[Function]:
        return [
            other for other in family_of[source] if other.file != source.file and parent[other] is not parent[source]
        ]

    sources = [function for function in plan.private if any(map(plan.is_free, distant(function)))]
    source = plan.target(sources, scale=2, most_growth=0.8).function
    _move(plan, source, plan.claim_any(distant(source)))


def extracted(plan: Plan) -> None:
    source, release = plan.target(scale=2, most_growth=0.8).function, plan.calendar.book()
    destination = plan.service.function(source.file, cost=0)
    destination.lines.clear()

    def edit() -> None:
        source.calls[plan.program.add(destination)] = Call(1)
        plan.program.move_code(source, destination, plan.rng.uniform(0.5, 0.9), 1)

    plan.commit(release, edit)
    plan.note(release.time, [destination, source])


def inlined(plan: Plan) -> None:
    parent = plan.service.parent
    leaves = [function for function in plan.private if not function.calls and plan.is_free(parent[function])]
    callee, release = plan.target(leaves, scale=2, most_growth=0.8).function, plan.calendar.book()
    caller = parent[callee]
    plan.claim(caller)

    def edit() -> None:
        plan.program.move_code(callee, caller, 1, caller.calls.pop(callee).times)
        plan.program.remove(callee)

    plan.commit(release, edit)
    plan.note(release.time, [caller, callee])


def _rename(plan: Plan, function: Function) -> None:
    owner, dot, _ = function.name.rpartition(".")
    name, release = owner + dot + plan.words.function_name(), plan.calendar.book()
    plan.commit(release, lambda: plan.program.rename(function, name))
    plan.note(release.time).frames = (join_frame(name, function.file), function.frame)


def renamed(plan: Plan) -> None:
    _rename(plan, plan.target(scale=2, most_growth=0.8).function)


def handler_renamed(plan: Plan) -> None:
    _rename(plan, plan.claim_any(plan.service.handlers))


def module_moved(plan: Plan) -> None:
    modules = plan.program.modules
    old = plan.claim_any(function for function in plan.private if plan.is_free(*modules[function.file])).file
    new, release = old.removesuffix(".py") + "_rules/core.py", plan.calendar.book()
    plan.claim(*modules[old])
    plan.commit(release, lambda: plan.program.move_module(old, new))
    plan.note(release.time).frames = tuple(
        join_frame(other.name, file) for file in (new, old) for other in modules[old]
    )


def decorated(plan: Plan) -> None:
    bare = [function for function in plan.private if not function.decorator]
    function, release = plan.target(bare, scale=2, most_growth=0.8).function, plan.calendar.book()

    def edit() -> None:
        plan.program.edit(function).decorator = plan.words.one_of(DECORATORS)

    plan.commit(release, edit)
    plan.note(release.time, [function])


def new_middleware(plan: Plan) -> None:
    """A frame with no cost of its own appears above every endpoint."""
    application, release = plan.service.application, plan.calendar.book()
    name = f"{plan.words.function_name().title().replace('_', '')}Middleware.__call__"
    middleware = plan.service.function("travel/web/middleware.py", name, cost=0)

    def edit() -> None:
        middleware.routes = application.routes
        plan.program.edit(application).routes = [plan.program.add(middleware)]

    plan.commit(release, edit)
    plan.note(release.time, [middleware])


def large_optimisation(plan: Plan) -> None:
    """The most expensive function becomes cheap, which raises the share of everything else."""
    function, release = max(plan.free(plan.private), key=plan.own_share), plan.calendar.book()
    plan.claim(function)
    plan.rework(release, function, 0.1)
    plan.note(release.time, [function])
