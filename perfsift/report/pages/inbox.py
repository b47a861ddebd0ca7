"""Searches, filters and orders regressions."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, Field

from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triage
from perfsift.report.contents import Report
from perfsift.report.words import status_of

NOBODY = "-"
PAGE_SIZE = 50


class Filter(BaseModel, frozen=True):
    """The inbox's address, and the API's parameters."""

    q: str = Field("", max_length=500, description="words that must all occur in its names, cause or triage")
    status: Literal["open", "recovered", "closed", "all"] = "open"
    service: str = ""
    kind: Literal["", "profile", "metric", "benchmark"] = ""
    assignee: str = Field("", description=f"`{NOBODY}` is nobody")
    sort: Literal["cost", "newest", "oldest"] = "cost"
    page: int = Field(1, ge=1)
    limit: int = Field(PAGE_SIZE, ge=1, le=1000, description="regressions on a page")


@dataclass(frozen=True)
class Selection:
    shown: Sequence[Regression]
    counts: Mapping[str, int]  # for each status, with the other filters as they are
    total: int
    pages: int
    services: Sequence[str]
    kinds: Sequence[str]
    assignees: Sequence[str]


def select(report: Report, wanted: Filter) -> Selection:
    words, everything = wanted.q.casefold().split(), report.regressions
    found = [
        regression for regression in everything if _passes(regression, report.triages[regression.id], wanted, words)
    ]
    counts = Counter(map(_tab, found)) + Counter(all=len(found))
    found = [regression for regression in found if wanted.status in ("all", _tab(regression))]
    if wanted.sort != "cost":
        found.sort(key=lambda regression: regression.started, reverse=wanted.sort == "newest")
    return Selection(
        found[(wanted.page - 1) * wanted.limit : wanted.page * wanted.limit],
        counts,
        len(found),
        -(-len(found) // wanted.limit),
        sorted({regression.service for regression in everything}),
        sorted({regression.measure.kind for regression in everything}),
        sorted({triage.assignee for triage in report.triages.values()} - {""}),
    )


def _tab(regression: Regression) -> str:
    return (
        "open"
        if regression.status.needs_attention
        else "recovered"
        if regression.status is Status.RECOVERED
        else "closed"
    )


def _passes(regression: Regression, triage: Triage, wanted: Filter, words: Sequence[str]) -> bool:
    if wanted.service not in ("", regression.service) or wanted.kind not in ("", regression.measure.kind):
        return False
    if wanted.assignee not in ("", triage.assignee or NOBODY):
        return False
    if not words:
        return True
    texts = [
        regression.id,
        regression.service,
        regression.subroutine,
        regression.callee or "",
        *regression.labels.values(),
        status_of(regression, triage),
    ]
    texts += [text for cause in regression.causes[:1] for text in (cause.id, cause.title, cause.author)]
    texts += [triage.assignee, triage.ticket, *(action.note for action in triage.actions)]
    searched = " ".join(texts).casefold()
    return all(word in searched for word in words)
