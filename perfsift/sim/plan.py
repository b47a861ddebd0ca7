"""The plan of a simulation: events reserve functions and releases here, and their commits are made afterwards."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import log
from typing import NamedTuple

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.model import Change, Floats
from perfsift.sim.curves import Curves
from perfsift.sim.program import Function
from perfsift.sim.releases import Calendar, Commit, Edit, Release
from perfsift.sim.service import Service
from perfsift.sim.sizes import EXTENDED, FIRST_EVENT, LAST_EVENT, Size
from perfsift.sim.stacks import usual_calls
from perfsift.sim.truth import Planted
from perfsift.sim.words import Words, in_prose

_SIGMAS = 7  # one more than we promise, as outages take samples away
_NIGHT = 0.6  # the traffic at its lowest
_CALLER_NOISE = 0.015  # what callers add to a function's own noise
_LEAST_GROWTH = 0.25
_LARGEST = 0.008


class Target(NamedTuple):
    """A function whose cost, or a part of it, grows by `size` of the service's CPU when multiplied by `factor`."""

    function: Function
    size: float
    factor: float


@dataclass
class PendingEvent:
    """A `Planted` whose commits have no hashes yet."""

    kind: str
    start: int
    complete: int
    frames: tuple[str, ...]
    size: float = 0.0
    gradual: bool = False
    cause: Commit | Change | None = None
    culprit: tuple[Function, Release] | None = None  # where decoys go
    fix: tuple[Commit, Release] | None = None

    def resolved(self) -> Planted:
        cause = self.cause.id if self.cause else None
        fix = (self.fix[1].time, self.fix[0].id) if self.fix else (None, None)
        return Planted(self.kind, self.start, self.complete, self.frames, self.size, self.gradual, cause, *fix)


class Plan:
    def __init__(self, size: Size, rng: np.random.Generator) -> None:
        self.size, self.rng = size, rng
        self.curves, self.words = Curves(size.bin, rng), Words(rng)
        self.service = Service(size, rng, self.curves, self.words)
        self.program = self.service.program
        self.calendar = Calendar(rng, self.curves)
        self.coverage = self.curves.flat()  # multiplies the number of samples
        self.config_changes: list[Change] = []
        self.notes: list[PendingEvent] = []
        self.kind = ""  # of the event that is being planted
        self.calls = usual_calls(self.program)
        self.usual_cpu = sum(function.cost * calls for function, calls in self.calls.items())
        self.private = [function for function in self.service.parent if self.calls[function]]
        self._claimed = {self.service.log, self.service.retry}

    def own_share(self, function: Function) -> float:
        return self.share_of(function, function.cost)

    def share_of(self, function: Function, cost_per_call: float) -> float:
        return self.calls.get(function, 0.0) * cost_per_call / self.usual_cpu

    def is_free(self, *functions: Function) -> bool:
        return self._claimed.isdisjoint(functions)

    def free(self, functions: Iterable[Function]) -> list[Function]:
        found = [function for function in functions if function not in self._claimed]
        if not found:
            raise InputError(f"no function is left for the event {self.kind!r}", "Ask for fewer, or a larger size.")
        return found

    def claim(self, *functions: Function) -> None:
        """Keeps other events and harmless commits off these functions, so that each event has one right answer."""
        self._claimed.update(functions)

    def claim_any(self, among: Iterable[Function]) -> Function:
        function = self.words.one_of(self.free(among))
        self.claim(function)
        return function

    def siblings(self, function: Function) -> list[Function]:
        """The other private functions that its caller calls."""
        parents = self.service.parent
        return [other for other in parents[function].calls if other is not function and other in parents]

    def with_free_siblings(self) -> list[Function]:
        return [function for function in self.private if any(map(self.is_free, self.siblings(function)))]

    def target(
        self,
        among: Iterable[Function] | None = None,
        level: Callable[[Function], float] | None = None,
        scale: float = 1.0,
        most_growth: float = 3.0,
    ) -> Target:
        """Claims a function for a change that can be detected. `level` is the share that grows: its own, by default."""
        level = level or self.own_share
        size = min(_LARGEST, self.size.smallest * (1 + self.rng.pareto(0.9))) * scale
        wanted = size / np.exp(self.rng.uniform(log(_LEAST_GROWTH), log(most_growth)))
        running = (function for function in (self.private if among is None else among) if level(function))
        function = min(self.free(running), key=lambda function: abs(log(level(function) / wanted)))
        self.claim(function)
        size = self.detectable(size, level(function), function.noise)
        return Target(function, size, 1 + size / level(function))

    def detectable(self, size: float, level: float, noise: float) -> float:
        """`size`, or as much more as stands out from the noise around `level` within the extended window."""
        samples = _NIGHT * self.size.samples_per_bin * EXTENDED / self.size.bin
        size = max(size, _LEAST_GROWTH * level)
        for _ in range(5):  # the addition brings counting noise of its own
            variance = (level + size) / samples + level**2 * (noise**2 + _CALLER_NOISE**2)
            size = max(size, _SIGMAS * variance**0.5)
        return float(size)

    def moment(self, earliest: float = FIRST_EVENT, latest: float = LAST_EVENT) -> int:
        return int(self.rng.uniform(earliest, latest))

    def commit(self, release: Release, edit: Edit, title: str = "") -> Commit:
        release.commits.append(Commit(title or self.words.title(), edit))
        return release.commits[-1]

    def rework(self, release: Release, function: Function, factor: float = 1.0, title: str = "") -> Commit:
        """A commit that adds a statement to a function and multiplies its own cost."""
        return self.commit(release, lambda: self.program.insert(function, self.words.statement(), factor), title)

    def configure(self, time: int, function: Function) -> Change:
        """A config change whose title speaks of what the function works on."""
        title = self.words.one_of(("Enable extended {}", "Set the batch size for {} to 500", "Turn on strict {}"))
        name = f"cfg-{self.rng.bytes(4).hex()}"
        self.config_changes.append(Change(name, "config", title.format(in_prose(function.name)), time))
        return self.config_changes[-1]

    def vary(self, target: Target, shape: Floats) -> None:
        """Changes a function's own cost with no commit. Where `shape` is 1, the target's size is added."""
        target.function.cost_factor = target.function.cost_factor * (1 + (target.factor - 1) * shape)

    def note(self, start: int, functions: Sequence[Function] = ()) -> PendingEvent:
        """Records the event. It is a look-alike until it is given a size."""
        self.notes.append(PendingEvent(self.kind, start, start, tuple(function.frame for function in functions)))
        return self.notes[-1]

    def regression(self, release: Release, cause: Commit, size: float, *functions: Function) -> PendingEvent:
        note = self.note(release.time, functions)
        note.size, note.cause, note.culprit = size, cause, (functions[0], release)
        note.complete = release.complete or release.time
        return note
