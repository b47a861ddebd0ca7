"""Every kind of event, with how often it happens in a small or large fleet. Its name is its function's."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from perfsift.core.errors import InputError
from perfsift.sim import real_code, refactorings, regressions, traffic, transients
from perfsift.sim.plan import Plan

# In the order of planting: those that need a free stretch of the calendar, a whole endpoint or a whole module go first.
_COUNTS: dict[Callable[[Plan], None], int] = {
    regressions.slow_rollout: 1,
    regressions.canary_first: 1,
    transients.canary_rolled_back: 1,
    transients.quick_revert: 2,
    traffic.endpoint_retired: 1,
    traffic.less_traffic: 1,
    refactorings.module_moved: 2,
    regressions.loop: 2,
    refactorings.large_optimisation: 1,
    refactorings.inlined: 3,
    regressions.beside_optimisation: 2,
    refactorings.moved_to_sibling: 3,
    refactorings.moved_far: 3,
    regressions.more_calls: 3,
    regressions.library_call: 2,
    regressions.two_functions: 2,
    regressions.nightly_job: 1,
    regressions.beside_dip: 1,
    regressions.new_call: 2,
    regressions.handler: 1,
    regressions.shared_helper: 3,
    regressions.dependency_upgrade: 1,
    regressions.own_code: 4,
    regressions.new_callee: 2,
    regressions.crowded_release: 1,
    regressions.config_change: 2,
    regressions.creep: 2,
    regressions.after_spike: 2,
    regressions.with_dip: 2,
    regressions.on_daily_season: 2,
    regressions.optimisation_undone: 1,
    regressions.twice: 1,
    regressions.fixed_later: 2,
    regressions.moved_and_added: 2,
    refactorings.extracted: 3,
    refactorings.renamed: 3,
    refactorings.handler_renamed: 1,
    refactorings.decorated: 2,
    refactorings.new_middleware: 1,
    transients.spike: 12,
    transients.repeated_spikes: 3,
    transients.cold_cache: 3,
    transients.daily_peak: 3,
    transients.weekly_peak: 3,
    transients.dip: 3,
    traffic.more_traffic: 2,
    traffic.new_endpoint: 1,
    traffic.incident: 1,
    traffic.outage: 1,
    traffic.partial_reporting: 1,
    traffic.samples_doubled: 1,
    **dict.fromkeys((*real_code.REGRESSIONS, *real_code.LOOK_ALIKES), 0),
}

EVENTS = {event.__name__: count for event, count in _COUNTS.items()}
REGRESSIONS = tuple(
    event.__name__ for event in _COUNTS if event.__module__ == regressions.__name__ or event in real_code.REGRESSIONS
)
LOOK_ALIKES = tuple(name for name in EVENTS if name not in REGRESSIONS)
TINY_EVENTS = ("own_code", "new_callee", "extracted", "spike", "more_traffic")


def plant(plan: Plan, events: Iterable[str] | Mapping[str, int]) -> None:
    counts = Counter(events)
    if unknown := sorted(counts.keys() - EVENTS.keys()):
        raise InputError(f"there is no event {unknown[0]!r}", f"The events are {', '.join(sorted(EVENTS))}.")
    for event in _COUNTS:
        plan.kind = event.__name__
        for _ in range(counts[plan.kind]):
            event(plan)
