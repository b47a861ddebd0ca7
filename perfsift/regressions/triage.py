"""What people say of regressions. It is kept apart from what scans say, and laid over it when either is read."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from perfsift.core.causes import Cause
from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression

Mark = Literal["open", "acknowledged", "fixed", "expected", "false", "duplicate"]

VERDICTS: tuple[Mark, ...] = ("fixed", "expected", "false", "duplicate")  # the marks that close a regression
REAL: tuple[Mark, ...] = ("fixed", "expected")
NO_CAUSE = "none"
OUTGROWN = 2  # times its size at the verdict: from there on, the verdict was about something else


@dataclass(frozen=True)
class Action:
    """One entry in a regression's record. A field that is None stays as it was, and an empty text clears it."""

    time: int
    by: str = ""
    mark: Mark | None = None
    duplicate_of: str | None = None
    assignee: str | None = None
    ticket: str | None = None
    cause: str | None = None  # a change's id, or NO_CAUSE
    note: str = ""
    size: float = 0  # the regression's, at that time
    change: Cause | None = None  # what `cause` names
    cleared: tuple[str, ...] = ()  # the commits that `prove` ran, and found not to have done it


@dataclass(frozen=True)
class Triage:
    """Where a regression stands after all of its actions."""

    actions: tuple[Action, ...] = ()
    mark: Mark = "open"
    marked: Action | None = None
    duplicate_of: str = ""
    assignee: str = ""
    ticket: str = ""
    cause: str = ""
    change: Cause | None = None
    cleared: tuple[str, ...] = ()

    def then(self, action: Action) -> Self:
        """Returns the triage after one more action."""
        given = {name: getattr(action, name) for name in ("assignee", "ticket", "cause")}
        changes = {name: value for name, value in given.items() if value is not None}
        if action.mark:
            changes |= {"mark": action.mark, "marked": action, "duplicate_of": action.duplicate_of or ""}
        if action.cause is not None:
            changes["change"] = action.change
        return replace(self, actions=(*self.actions, action), cleared=self.cleared + action.cleared, **changes)

    def is_outgrown(self, regression: Regression) -> bool:
        """Whether the regression has grown so much since its verdict that it is open again."""
        if self.mark not in VERDICTS or not self.marked or regression.life.recovered is not None:
            return False
        return abs(regression.size) > OUTGROWN * abs(self.marked.size)

    def closes(self, regression: Regression) -> bool:
        return self.mark in VERDICTS and not self.is_outgrown(regression)

    def applied(self, regression: Regression) -> Regression:
        """Returns the regression as people see it: a verdict is its status, and a corrected cause is its first."""
        width = regression.bin_width
        if not self.actions and not width:
            return regression
        causes = () if self.cause == NO_CAUSE else regression.causes
        causes = tuple(cause for cause in causes if cause.id not in self.cleared)
        if self.change:  # it is certain, which leaves nothing for the others
            others = (replace(cause, score=0) for cause in causes if cause.id != self.change.id)
            causes = (replace(self.change, title=self.change.title or self.change.id, is_named=True), *others)
        if width:
            causes = tuple(cause.timed_from(regression.started, width) for cause in causes)
        life = regression.life.close(Status(self.mark)) if self.closes(regression) else regression.life
        return replace(regression, causes=causes, life=life)

    def for_scans(self, regression: Regression) -> Regression:
        """Returns it as scans see it: they keep watching for its recovery, and a rise after its fix is a new one."""
        seen = replace(self.applied(regression), life=regression.life) if self.actions else regression
        if self.mark == "fixed" and self.marked and regression.life.recovered is None:
            return replace(seen, life=replace(seen.life, recovered=self.marked.time))
        return seen

    def silences(self, regression: Regression) -> bool:
        """Whether nobody wants news of it. That a fix has worked is welcome news."""
        return self.closes(regression) and not (self.mark == "fixed" and regression.life.recovered is not None)


class Triages(dict[str, Triage]):
    """By the regression's id. One that nobody has touched has the empty record."""

    def __missing__(self, _: str) -> Triage:
        return _UNTOUCHED

    def applied(self, regressions: Iterable[Regression]) -> list[Regression]:
        return [self[regression.id].applied(regression) for regression in regressions]

    def for_scans(self, regressions: Iterable[Regression]) -> list[Regression]:
        return [self[regression.id].for_scans(regression) for regression in regressions]

    def newsworthy(self, regressions: Iterable[Regression]) -> list[Regression]:
        return self.applied(regression for regression in regressions if not self[regression.id].silences(regression))


_UNTOUCHED = Triage()


@dataclass(frozen=True)
class Precision:
    """The share of real regressions among the reports with a verdict. A duplicate counts against it."""

    reported: int
    verdicts: Mapping[Mark, int]
    corrected: int  # real regressions whose cause was not the first that had been named

    @classmethod
    def of(cls, regressions: Sequence[Regression], triages: Triages) -> Self:
        """`regressions` are as scans left them."""
        judged = [
            (regression, triages[regression.id])
            for regression in regressions
            if triages[regression.id].mark in VERDICTS
        ]
        counts = Counter(triage.mark for _, triage in judged)
        corrected = sum(
            triage.mark in REAL and triage.cause not in ("", regression.causes[0].id if regression.causes else NO_CAUSE)
            for regression, triage in judged
        )
        return cls(len(regressions), {mark: counts[mark] for mark in VERDICTS}, corrected)

    @property
    def judged(self) -> int:
        return sum(self.verdicts.values())

    @property
    def real(self) -> int:
        return sum(self.verdicts[mark] for mark in REAL)

    @property
    def share(self) -> float | None:
        return self.real / self.judged if self.judged else None

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Wilson score interval of `share`, which also holds for few verdicts."""
        if not self.judged:
            return 0, 1
        z, false = 1.96, self.judged - self.real
        middle, margin = self.real + z**2 / 2, z * math.sqrt(self.real * false / self.judged + z**2 / 4)
        return max((middle - margin) / (self.judged + z**2), 0), min((middle + margin) / (self.judged + z**2), 1)
