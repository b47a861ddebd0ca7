"""The samples show what the simulator says it planted."""

import numpy as np
import pytest

from perfsift.core.errors import InputError
from perfsift.core.units import DAY, HOUR
from perfsift.sim import EVENTS, LOOK_ALIKES, REGRESSIONS, simulate


def samples(fleet, frames, start, length):
    """Those that hold any of `frames`; all of them if `frames` is None."""
    profile = fleet.profile
    wanted = np.array([frames is None or not set(frames).isdisjoint(stack) for stack in profile.stacks])
    in_time = (start <= profile.times) & (profile.times < start + length)
    return profile.counts[wanted[profile.stack_index] & in_time].sum()


def share(fleet, frames, start, length=DAY):
    return samples(fleet, frames, start, length) / samples(fleet, None, start, length)


def growth(fleet, event):
    """Over whole days, which evens the seasons out."""
    return share(fleet, event.subroutines, event.complete + HOUR) - share(
        fleet, event.subroutines, event.start - 25 * HOUR
    )


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_a_regression_adds_its_size(kind):
    fleet = simulate(3, events=[kind])
    assert fleet.regressions == fleet.planted != []
    for event in fleet.regressions:
        assert event.size >= 2 * fleet.size.threshold
        # The subroutine's callees follow the traffic, so their share is known only to within some percent.
        slack = 0.1 * share(fleet, event.subroutines, event.start - 25 * HOUR)
        assert growth(fleet, event) == pytest.approx(event.size, abs=0.3 * event.size + slack)


@pytest.mark.parametrize(
    "kind", ["moved_to_sibling", "extracted", "inlined", "renamed", "module_moved", "moved_in_two_commits"]
)
def test_a_refactoring_keeps_the_total(kind):
    fleet = simulate(5, events=[kind])
    [event] = fleet.planted
    assert abs(growth(fleet, event)) < 0.15 * share(fleet, event.subroutines, event.start - DAY)


@pytest.mark.parametrize("kind", ["spike", "cold_cache", "quick_revert", "canary_rolled_back", "incident"])
def test_a_transient_rises_and_goes_away(kind):
    fleet = simulate(6, events=[kind])
    [event] = fleet.planted
    before, during, after = (
        share(fleet, event.subroutines, event.start + offset, length)
        for offset, length in [(-DAY, 12 * HOUR), (0, HOUR), (6 * HOUR, 18 * HOUR)]
    )
    assert during > before + fleet.size.threshold / 2
    assert after == pytest.approx(before, rel=0.25)


def test_a_fixed_regression_recovers():
    fleet = simulate(7, events=["fixed_later"])
    [event] = fleet.planted
    assert event.recovered >= event.start + DAY
    assert event.fix not in (None, event.cause)
    left = share(fleet, event.subroutines, event.recovered + HOUR) - share(fleet, event.subroutines, event.start - DAY)
    assert abs(left) < event.size / 2


def test_an_outage_leaves_a_gap_and_doubling_doubles():
    fleet = simulate(8, events=["outage", "samples_doubled"])
    start = {event.kind: event.start for event in fleet.planted}
    assert np.diff(np.unique(fleet.profile.times)).max() > fleet.size.bin
    after, week_before = (samples(fleet, None, start["samples_doubled"] - ago, DAY) for ago in (0, 7 * DAY))
    assert after / week_before == pytest.approx(2, rel=0.2)


def test_a_usual_fleet_has_every_kind_on_functions_of_its_own():
    fleet = simulate(9, "small")
    usual = {kind for kind, count in EVENTS.items() if count}
    assert {event.kind for event in fleet.planted} == usual
    assert {event.kind for event in fleet.planted if not event.size and not event.cause} == usual & set(LOOK_ALIKES)
    frames = [frame for event in fleet.planted if event.kind != "twice" for frame in event.subroutines]
    assert len(frames) == len(set(frames))
    assert min(event.size for event in fleet.regressions) >= 0.0005


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (["slowness"], "no event 'slowness'"),
        ({"own_code": 500}, "no function is left"),
        ({"slow_rollout": 40}, "no room"),
    ],
)
def test_impossible_events_are_refused(events, message):
    with pytest.raises(InputError, match=message):
        simulate(1, events=events)
