"""The release calendar: which commits ship when, and how much of the fleet runs each release."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.model import Floats
from perfsift.core.units import HOUR, MINUTE
from perfsift.sim.curves import Curves
from perfsift.sim.sizes import BEGIN, END, FIRST_EVENT, LAST_EVENT

Edit = Callable[[], object]  # changes the program, when the history is played


@dataclass(eq=False)
class Commit:
    title: str
    edit: Edit
    id: str = ""  # known once git has made it


@dataclass(eq=False)
class Release:
    time: int
    reach: Floats  # the part of the fleet that it has been given to
    commits: list[Commit] = field(default_factory=list)
    complete: int = 0  # when an unusually slow roll-out ends
    rolled_back: int = 0  # when the release before it was deployed again
    booked: bool = False  # an event happens at its time
    exclusive: bool = False  # its roll-out is part of one event, so no other may use it


class Calendar:
    def __init__(self, rng: np.random.Generator, curves: Curves) -> None:
        self._rng, self._curves = rng, curves
        self.releases = [Release(BEGIN, curves.flat())]
        time = BEGIN
        while (time := time + MINUTE * int(rng.integers(170, 290))) < END - HOUR:
            self.add(time)

    def add(self, time: int) -> Release:
        release = Release(time, self._curves.rise(time, self._rng.uniform(5, 35) * MINUTE))
        self.releases = sorted([*self.releases, release], key=lambda release: release.time)
        return release

    def book(self, earliest: float = FIRST_EVENT, latest: float = LAST_EVENT) -> Release:
        """An ordinary release in the span, or the first one after it."""
        later = [release for release in self.releases if release.time >= earliest and not release.exclusive]
        return self._take([release for release in later if release.time <= latest] or later[:1])

    def book_alone(self, length: float) -> Release:
        """A release for one event only, with no other for `length` seconds after it."""

        def within(first: Release) -> list[Release]:
            return [release for release in self.releases if 0 <= release.time - first.time < length]

        in_time = [release for release in self.releases if FIRST_EVENT <= release.time <= LAST_EVENT - length]
        chosen = self._take([first for first in in_time if not any(release.booked for release in within(first))])
        chosen.exclusive = True
        for cancelled in within(chosen)[1:]:
            self.beside(cancelled, 1).commits += cancelled.commits
            self.releases.remove(cancelled)
        return chosen

    def beside(self, release: Release, offset: int) -> Release:
        return self.releases[self.releases.index(release) + offset]

    def fleet_parts(self) -> Floats:
        """For each release and bin, the part of the fleet that runs it. A newer release replaces an older one."""
        this_or_newer = np.maximum.accumulate([release.reach for release in reversed(self.releases)])[::-1]
        return -np.diff(this_or_newer, axis=0, append=0)

    def _take(self, choices: list[Release]) -> Release:
        if not choices:
            raise InputError("the release calendar has no room for so many events", "Ask for fewer.")
        release = choices[self._rng.integers(len(choices))]
        release.booked = True
        return release
