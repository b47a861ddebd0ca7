"""Measures the suspects of a run again, by turns with the base where it can, and judges them on those runs alone."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from perfsift.bench.measurements import KEY, Judgement, Measurements, Overall, Reruns, Run
from perfsift.bench.results.baseline import LEAST_RUNS
from perfsift.bench.results.comparison import Judge, is_speed
from perfsift.tables.quantities import convert

MOST_TURNS = 6

_NEEDS_BASE = ("new", "other-machine")  # the reasons that only runs of the base can settle
_UNSURE = ("few-runs", "base-changed")

Figures = Mapping[str, tuple[float, str]]  # each benchmark's value and unit in one run


class RerunError(Exception):
    """The command gave no results this time."""


class Sides(Protocol):
    """Runs benchmarks again. Each method may raise `RerunError`."""

    base_revision: str | None  # None where the base cannot be run

    def measure(self, names: Collection[str]) -> Figures: ...

    def measure_base(self, names: Collection[str]) -> Figures: ...

    def ignores_checkout(self, names: Collection[str]) -> bool:
        """Return whether the benchmarks also run without any checkout, so that both sides measure the same code."""


@dataclass
class Confirmation:
    """One round of reruns. The run that raised a suspicion is not counted, as it was picked for being slow."""

    judge: Judge
    sides: Sides
    latest: Sequence[Measurements]
    histories: Mapping[str, Measurements]
    _values: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    _base_values: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    _notes: list[str] = field(default_factory=list)
    _by_turns: bool = False

    def settle(
        self, judgements: Sequence[Judgement], overall: Overall | None
    ) -> tuple[list[Judgement], Overall | None, Reruns | None]:
        """Return the judgements after the reruns. What those leave open keeps its first judgement."""
        self._by_turns = self.sides.base_revision is not None
        first = {judgement.metric: judgement for judgement in judgements}
        settled: dict[str, Judgement] = {}
        together = overall if overall and overall.is_worse else None
        if not (suspects := self._suspects(first, settled, together)):
            return list(judgements), overall, None
        for turn in range(1, MOST_TURNS + 1):
            if not self._take_turn(suspects):
                break
            if turn == LEAST_RUNS and self._by_turns:
                self._check_base(suspects)
            if turn >= LEAST_RUNS:
                found, whole = self._judge(suspects)
                for again in found:
                    if self._is_settled(first[again.metric], again):
                        settled[again.metric] = self._with_history(first[again.metric], again)
                if together and whole and (whole.is_worse or whole.relative < self._bar(together.relative)):
                    overall, together = whole, None
            if not (suspects := self._suspects(first, settled, together)):
                break
        if unsettled := [suspect.metric for suspect in suspects if suspect.metric not in settled and suspect.suspect]:
            self._notes.append(f"The reruns did not settle {_listed(unsettled)}, so the first run decides.")
        turns = max(map(len, self._values.values()), default=0)
        reruns = Reruns(turns, self.sides.base_revision if self._by_turns else None, self._notes)
        return list((first | settled).values()), overall, reruns

    def _suspects(
        self, first: Mapping[str, Judgement], settled: Collection[str], together: Overall | None
    ) -> list[Judgement]:
        def is_open(judgement: Judgement) -> bool:
            if together and judgement.baseline and is_speed(judgement.unit):
                return True
            is_new = judgement.reason in _NEEDS_BASE and self._by_turns
            if is_new and self._values.get(judgement.metric) and not self._base_values.get(judgement.metric):
                return False  # the base lacks it
            return judgement.metric not in settled and (judgement.suspect or judgement.reason in _UNSURE or is_new)

        return [judgement for judgement in first.values() if judgement.value is not None and is_open(judgement)]

    def _take_turn(self, suspects: Sequence[Judgement]) -> bool:
        """Run the base and then this revision, and return whether the latter gave any suspect a value."""
        names = [suspect.metric for suspect in suspects]
        if self._by_turns:
            try:
                has_values = _record(self.sides.measure_base(names), suspects, self._base_values)
                if not has_values and any(suspect.baseline for suspect in suspects):
                    raise RerunError(f"it gave no value for {_listed(names)}")
            except RerunError as error:
                self._without_base(f"The base could not be run: {error}.")
        try:
            if not _record(self.sides.measure(names), suspects, self._values):
                raise RerunError(f"it gave no value for {_listed(names)}")
        except RerunError as error:
            self._notes.append(f"A rerun failed: {error}.")
            return False
        return True

    def _check_base(self, suspects: Sequence[Judgement]) -> None:
        """A base that is now as slow as the suspects means a slower machine, or that the command did not run it."""

        def is_slow(suspect: Judgement) -> bool:
            now = self._base_values.get(suspect.metric)
            rise = _rise(replace(suspect, value=float(np.median(now)))) if now else 0
            return rise > _rise(suspect) / 2 > 0

        slow = [suspect.metric for suspect in suspects if is_slow(suspect)]
        unknown = [suspect.metric for suspect in suspects if not suspect.baseline]
        if (slow or unknown) and self.sides.ignores_checkout([*slow, *unknown]):
            self._without_base("The command gives results in an empty folder too, so it does not run the base's code.")
        elif slow:
            self._notes.append(
                f"The base is itself slower here than in its history, in {_listed(slow)}. Either this machine is "
                "slower now, or the command does not build and run the code in its current folder."
            )

    def _without_base(self, cause: str) -> None:
        self._by_turns = False
        self._notes.append(f"{cause} The reruns are compared with its history instead.")

    def _judge(self, suspects: Sequence[Judgement]) -> tuple[list[Judgement], Overall | None]:
        first = {series.metric: series for series in self.latest}
        names = [suspect.metric for suspect in suspects if len(self._values[suspect.metric]) >= LEAST_RUNS]
        by_name = {suspect.metric: suspect for suspect in suspects}

        def series(name: str, values: Sequence[float]) -> Measurements:
            suspect = by_name[name]
            runs = [Run(attributes={KEY: str(turn)}, environment=suspect.environment) for turn in range(len(values))]
            measured = replace(first[name], values=np.array(values), runs=runs, replicates=None)
            return replace(measured, higher_is_better=suspect.higher_is_better, directed=suspect.directed)

        histories = self.histories
        if self._by_turns:
            histories = {name: series(name, self._base_values[name]) for name in names}
        found, whole = self.judge.run([series(name, self._values[name]) for name in names], histories)
        return [replace(again, first_value=by_name[again.metric].value) for again in found], whole

    def _is_settled(self, first: Judgement, again: Judgement) -> bool:
        """Return whether the reruns confirm the rise, or show that most of it was noise."""
        bar = self._bar(_rise(first) if first.suspect else self.judge.margin)
        values = self._values[again.metric]
        is_last = len(values) == MOST_TURNS
        if again.status == "regression":  # one good run suggests that the others met a slow mode
            return is_last or all(_rise(replace(again, value=value)) > bar for value in values)
        if again.reason == "noise" and not first.baseline:
            return is_last
        if again.reason == "noise":  # a few runs cannot show that it is steady, but its history may
            return _rise(again) < bar
        return again.reason is None and (_rise(again) < bar or (is_last and not first.suspect))

    def _with_history(self, first: Judgement, again: Judgement) -> Judgement:
        """Return the judgement, no longer too noisy if the history shows that so few runs do reveal the margin."""
        if again.reason != "noise" or not (first.baseline and again.baseline):
            return again
        if first.baseline.detectable is None or first.baseline.detectable > self.judge.margin:
            return again
        return replace(again, reason=None, baseline=replace(again.baseline, detectable=first.baseline.detectable))

    def _bar(self, rise: float) -> float:
        return min(rise, self.judge.margin) / 2


def _rise(judgement: Judgement) -> float:
    """Return its change for the worse as a share of its baseline. Any rise from 0 counts as a doubling."""
    if judgement.baseline and judgement.value is not None and not judgement.baseline.mean:
        return judgement.sign * float(np.sign(judgement.value))
    return judgement.sign * (judgement.relative or 0)


def _record(figures: Figures, suspects: Sequence[Judgement], values: dict[str, list[float]]) -> bool:
    """Append each suspect's figure in the unit of its first run, and return whether there was any."""
    has_values = False
    for suspect in suspects:
        value, unit = figures.get(suspect.metric, (np.nan, ""))
        if np.isfinite(value := value * convert(unit, suspect.unit)):
            values[suspect.metric].append(value)
            has_values = True
    return has_values


def _listed(names: Sequence[str]) -> str:
    return names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
