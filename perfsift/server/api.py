"""The JSON API. Programs depend on its routes and keys: add to them, and never change one."""

import time
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query
from pydantic import BaseModel

from perfsift.config import Config
from perfsift.core.errors import InputError
from perfsift.core.measure import CostType
from perfsift.operations.triaging import UnknownRegressionError, find_regression, measured_precision, record
from perfsift.queries.checking import only_service
from perfsift.queries.exploring import compare_sides_named, explain_fully, explore
from perfsift.queries.health import gather_health
from perfsift.queries.releases import check_of_revision, list_releases
from perfsift.queries.reporting import gather_briefs, in_full, report_on
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Action, Mark
from perfsift.report.as_json import EntryJson, PrecisionJson, ReportJson, entry_json, precision_json, report_json
from perfsift.report.differences import ComparisonJson, comparison_json
from perfsift.report.explanation import ExplanationJson, explanation_json
from perfsift.report.pages.cases import ProfileJson, exploration_json
from perfsift.report.pages.health import HealthJson, health_json
from perfsift.report.pages.inbox import Filter, select
from perfsift.report.releases import CheckJson, ReleasesJson, check_json
from perfsift.server.jobs.workers import Workers
from perfsift.server.web.access import Access
from perfsift.server.web.replies import From, To, time_in
from perfsift.state import State


class TriageRequest(BaseModel, extra="forbid"):
    """A field that is left out stays as it was, and an empty text clears it."""

    mark: Mark | None = None
    duplicate_of: str | None = None
    assignee: str | None = None
    ticket: str | None = None
    cause: str | None = None
    note: str = ""
    by: str = ""


class PageJson(ReportJson):
    total: int
    pages: int


def router(config: Config, access: Access, workers: Workers) -> APIRouter:
    routes, state = APIRouter(prefix="/api/v1", dependencies=[Depends(access.read)]), State.of(config)

    get = partial(routes.get, response_model_exclude_unset=True)

    def found(id: str) -> Regression:
        try:
            return find_regression(state, id)
        except UnknownRegressionError as error:
            raise HTTPException(404, str(error)) from None

    @get("/regressions")
    def regressions(wanted: Annotated[Filter, Query()]) -> PageJson:
        """One page of what `perfsift report --format json` gives, with the inbox's filters."""
        selection = select(report := gather_briefs(config), wanted)
        shown = report_json(in_full(config, report, selection.shown))
        return PageJson.of(shown, total=selection.total, pages=selection.pages)

    @get("/regressions/{id}")
    def regression(id: str) -> EntryJson:
        """One regression, with its triage."""
        report = report_on(config, [found(id)])
        return entry_json(report, report.regressions[0])

    @routes.post("/regressions/{id}/triage", dependencies=[Depends(access.triage)], response_model_exclude_unset=True)
    def triage(id: str, wanted: TriageRequest) -> EntryJson:
        """Adds to the regression's record, and replies with the regression."""
        record(config, found(id).id, Action(int(time.time()), **wanted.model_dump()))
        return regression(id)

    @get("/precision")
    def precision(service: str = "") -> PrecisionJson:
        """The share of real regressions among those with a verdict."""
        return precision_json(measured_precision(state, [service] if service else []))

    @get("/profile")
    def profile(service: str, subroutine: str = "", start: From = "", end: To = "") -> ProfileJson:
        """A span's subroutines with their shares, and the series of one of them, or of the sample rate."""
        seen = workers.run(explore, service, subroutine, time_in(start, "from"), time_in(end, "to"))
        if subroutine and not seen.subroutine:
            remedy = f"Choose one, as in: {'; '.join(seen.matches[:5])}" if seen.matches else "Widen the span."
            raise InputError(f"no single subroutine of this span is named {subroutine[:200]!r}", remedy)
        return exploration_json(seen)

    @get("/comparison")
    def comparison(service: str, before: str, after: str, type: CostType = "cpu") -> ComparisonJson:
        """As `perfsift diff --format json`. Each side is a span `FROM..TO`, a revision or labels."""
        return comparison_json(workers.run(compare_sides_named, service, before, after, type))

    @get("/releases")
    def releases(service: str) -> ReleasesJson:
        """The newest releases first, each with the server's latest check of it."""
        return ReleasesJson.of(releases=list(map(check_json, list_releases(config, only_service(config, service)))))

    @get("/check")
    def check(service: str, revision: str) -> CheckJson:
        """The server's latest check of a revision, for gates to poll. One that has sent nothing is undecided."""
        return check_json(check_of_revision(config, only_service(config, service), revision))

    @get("/explanation")
    def explanation(service: str, subroutine: str) -> ExplanationJson:
        """As `perfsift explain --format json`."""
        return explanation_json(workers.run(explain_fully, service, subroutine))

    @get("/health")
    def health() -> HealthJson:
        """What the health page shows. `healthy` is false while anything is silent or failing."""
        return health_json(gather_health(config, report_on(config, []), int(time.time()), in_detail=True))

    return routes
