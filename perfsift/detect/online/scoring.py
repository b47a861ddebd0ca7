"""Scores alarms against the true changes (the thesis's §2.3.1)."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

LENIENCY = 25  # the points within which an alarm must follow its change


@dataclass(frozen=True)
class AlarmCounts:
    hits: int = 0
    misses: int = 0
    false_alarms: int = 0
    total_delay: int = 0
    points: int = 0

    def __add__(self, other: "AlarmCounts") -> "AlarmCounts":
        return AlarmCounts(*(first + second for first, second in zip(astuple(self), astuple(other), strict=True)))

    @property
    def precision(self) -> float:
        return self.hits / (self.hits + self.false_alarms) if self.hits + self.false_alarms else 1.0

    @property
    def recall(self) -> float:
        return self.hits / (self.hits + self.misses) if self.hits + self.misses else 1.0

    @property
    def f1(self) -> float:
        wrong = self.misses + self.false_alarms
        return 2 * self.hits / (2 * self.hits + wrong) if wrong else 1.0

    @property
    def delay(self) -> float | None:
        """The mean number of points from a change to its alarm."""
        return self.total_delay / self.hits if self.hits else None

    @property
    def run_length(self) -> float | None:
        """The average run length (ARL): the mean number of points between false alarms."""
        return self.points / self.false_alarms if self.false_alarms else None


def score_alarms(truth: Iterable[int], alarms: Iterable[int], length: int, leniency: int = LENIENCY) -> AlarmCounts:
    """Return the counts from matching each change to the first unused alarm within `leniency` points after it."""
    changes, free, delays = sorted(set(truth)), sorted(alarms, reverse=True), []
    raised = len(free)
    for change in changes:
        while free and free[-1] < change:
            free.pop()
        if free and free[-1] - change <= leniency:
            delays.append(int(free.pop() - change))
    return AlarmCounts(len(delays), len(changes) - len(delays), raised - len(delays), sum(delays), length)
