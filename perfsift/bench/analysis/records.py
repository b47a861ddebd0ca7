"""What an analysis of benchmark series finds, and how methods score on labelled ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from perfsift.bench.measurements import Measurements, Run
from perfsift.core.causes import Cause
from perfsift.detect.interface import ChangePoint


@dataclass(frozen=True)
class Shift:
    """A change point with its size and direction. Its indexes count the runs without a value too."""

    point: ChangePoint
    before: float
    after: float
    interval: tuple[float, float]  # 95%, of `after - before`
    regression: bool
    span: tuple[int, int] = (0, 0)  # the last run that is surely of the old level, and the first surely of the new
    recovered: bool = False  # a regression that later changes have undone
    causes: tuple[Cause, ...] = ()
    moved: bool = True  # or else only the spread or the shape has changed, which is no regression
    directed: bool = True  # or else nobody knows whether its fall is good

    @property
    def word(self) -> str:
        return "worse" if self.regression else "better" if self.directed else "lower"

    @property
    def relative(self) -> float | None:
        """The change as a share of the old level, unless that is zero."""
        return (self.after - self.before) / abs(self.before) if self.before else None


@dataclass(frozen=True)
class Analysis:
    """The changes in one series. With a `problem` it could not be analysed, which is not the same as no change."""

    series: Measurements
    shifts: Sequence[Shift] = ()
    problem: str = ""
    drift: Shift | None = None  # how far the level has crept since the last change, or since the first run
    zeros: int = 0  # runs that were left out, as their time of 0 is no time


@dataclass(frozen=True)
class Alert:
    """The shifts of all metrics at one run, the largest regression first."""

    run: Run
    shifts: Sequence[tuple[Measurements, Shift]]

    @property
    def regression(self) -> bool:
        return any(shift.regression for _, shift in self.shifts)


@dataclass(frozen=True)
class AnalysisReport:
    method: str
    analyses: Sequence[Analysis]
    alerts: Sequence[Alert]  # oldest first


@dataclass(frozen=True)
class Labelled:
    series: Measurements
    labels: Sequence[Sequence[int]]  # each annotator's changes


@dataclass(frozen=True)
class Score:
    precision: float
    recall: float
    f1: float


@dataclass(frozen=True)
class Evaluation:
    """How one method with one choice of settings did on labelled series."""

    method: str
    settings: Mapping[str, object]
    margin: int
    overall: Score
    each: Sequence[Score]
    unjudged: int  # series that were too short or too long for it
    delay: float | None = None  # online: the mean runs from a change to its alarm
    run_length: float | None = None  # online: the runs for each false alarm


@dataclass(frozen=True)
class Search:
    """The result of a grid search over one method's settings."""

    tried: int
    best: Evaluation
    held_out_f1: float | None  # each series under the settings that are best for the others
    upper_bound_f1: float  # each series under the settings that are best for itself
