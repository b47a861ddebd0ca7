"""Grades reports against what was planted."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from perfsift.core.errors import InputError
from perfsift.core.frames import join_frame, same_file, split_frame
from perfsift.core.units import DAY, HOUR, parse_time
from perfsift.sim.truth import Planted

_LEEWAY = 2 * HOUR
_GRADUAL_LEEWAY = DAY  # a creep has no sharp beginning


class Report(NamedTuple):
    subroutine: str
    file: str
    started: int
    causes: tuple[str, ...]

    @classmethod
    def from_json(cls, entry: Mapping[str, Any], number: int) -> Self:
        try:
            causes = tuple(str(cause["id"]) for cause in entry["causes"])
            return cls(str(entry["subroutine"]), str(entry["file"]), parse_time(entry["started"]), causes)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            cause = f"regression {number} of the report lacks a valid subroutine, file, started or causes"
            raise InputError(cause, "Give the output of `perfsift report --all --format json`.") from error

    @property
    def frame(self) -> str:
        return join_frame(self.subroutine, self.file)

    def names(self, event: Planted) -> bool:
        frames = map(split_frame, event.subroutines)
        return any(name == self.subroutine and same_file(file, self.file) for name, file in frames)

    def describes(self, event: Planted) -> bool:
        leeway = _GRADUAL_LEEWAY if event.gradual else _LEEWAY
        return self.names(event) and event.start - leeway <= self.started <= event.complete + leeway


class Match(NamedTuple):
    planted: Planted
    report: Report


@dataclass(frozen=True)
class Scores:
    """A rate with nothing to count is 1: no report at all is no false report."""

    found: list[Match]
    misses: list[Planted]
    false_reports: list[Report]

    @property
    def recall(self) -> float:
        return _rate(len(self.found), len(self.found) + len(self.misses))

    @property
    def precision(self) -> float:
        return _rate(len(self.found), len(self.found) + len(self.false_reports))

    @property
    def cause_first(self) -> float:
        return self._cause_within(1)

    @property
    def cause_in_top_three(self) -> float:
        return self._cause_within(3)

    @property
    def wrong_causes(self) -> list[Match]:
        """Those found whose cause is not ranked first."""
        return [match for match in self._with_cause() if match.planted.cause not in match.report.causes[:1]]

    def _with_cause(self) -> list[Match]:
        return [match for match in self.found if match.planted.cause]

    def _cause_within(self, places: int) -> float:
        matches = self._with_cause()
        return _rate(sum(planted.cause in report.causes[:places] for planted, report in matches), len(matches))


def score(planted: Sequence[Planted], reports: Iterable[Mapping[str, Any]]) -> Scores:
    """`reports` is the `regressions` list of the JSON report. A second report of one regression is false."""
    misses, found, false_reports = [event for event in planted if event.size], [], []
    for number, entry in enumerate(reports, 1):
        report = Report.from_json(entry, number)
        if event := next(filter(report.describes, misses), None):
            misses.remove(event)
            found.append(Match(event, report))
        else:
            false_reports.append(report)
    return Scores(found, misses, false_reports)


def _rate(hits: int, total: int) -> float:
    return hits / total if total else 1.0
