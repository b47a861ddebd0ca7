"""The inbox, the page of one regression with its triage, and the health page."""

import time
from collections.abc import Sequence
from functools import reduce
from typing import Annotated, Self
from urllib.parse import quote

from fastapi import APIRouter, Depends, Form, Query, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import BaseModel, Field

from perfsift.config import Config
from perfsift.core.errors import InputError, printable
from perfsift.operations.triaging import find_regression, measured_precision, record
from perfsift.queries.arrival import gather_arrival
from perfsift.queries.cases import cases_of
from perfsift.queries.health import gather_health
from perfsift.queries.reporting import gather_briefs, in_full, report_on
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Action, Mark, Triage
from perfsift.report.pages.arrival import Arrival
from perfsift.report.pages.health import Health, ScanHealth
from perfsift.report.pages.inbox import Filter, select
from perfsift.server.jobs.workers import Workers
from perfsift.server.web.access import Access
from perfsift.server.web.replies import PageRoute, as_sentence, page, root_of
from perfsift.state import State
from perfsift.store.inbox import inboxes

_MOST_ARRIVALS = 3


class TriageForm(BaseModel):
    seen: int = Field(ge=0)  # the actions that its page knew of
    mark: Mark
    duplicate_of: str = ""
    assignee: str = ""
    ticket: str = ""
    cause: str = ""
    note: str = ""
    by: str = ""

    @classmethod
    def of(cls, triage: Triage, regression: Regression) -> Self:
        fields = {name: getattr(triage, name) for name in ("duplicate_of", "assignee", "ticket", "cause")}
        return cls(seen=len(triage.actions), mark="open" if triage.is_outgrown(regression) else triage.mark, **fields)

    def action(self, triage: Triage, regression: Regression) -> Action:
        """Only what was changed in the form, so that a page which was left open undoes nobody's work."""
        shown = self.of(reduce(Triage.then, triage.actions[: self.seen], Triage()), regression)
        changed = {name: value for name, value in self if value != printable(str(getattr(shown, name)))}
        original = self.duplicate_of if self.mark == "duplicate" else ""
        mark = self.mark if "mark" in changed or original != shown.duplicate_of else None
        assignee, ticket, cause = (changed.get(name) for name in ("assignee", "ticket", "cause"))
        return Action(int(time.time()), self.by, mark, original if mark else None, assignee, ticket, cause, self.note)


def router(config: Config, access: Access, workers: Workers) -> APIRouter:
    routes, state = APIRouter(route_class=PageRoute), State.of(config)

    def welcome(request: Request) -> Response:
        context = {"address": str(request.base_url), "needs_token": not access.is_open}
        return page(request, "welcome.html", 200, has_arrived=bool(inboxes(state.store)[0].waiting()), **context)

    def arrivals(health: Health) -> list[tuple[Arrival, Sequence[ScanHealth], bool]]:
        """What the services that no scan can judge yet have sent, and whether their releases are checked."""
        found = []
        for service in [service for service in health.services if service.is_new][:_MOST_ARRIVALS]:
            if arrival := workers.run(gather_arrival, service.name):
                is_checked = config.server.schedule and config.service(service.name).check.automatic
                found.append((arrival, service.scans, is_checked))
        return found

    def case_page(request: Request, found: Regression, form: TriageForm | None = None, problem: str = "") -> Response:
        report = report_on(config, [found])
        [case] = workers.run(cases_of, found.service, report.regressions)
        form = form or TriageForm.of(report.triages[found.id], found)
        context = {"report": report, "case": case, "form": form, "may_triage": "triage" in access.rights(request)}
        context |= {"problem": problem, "is_saved": "saved" in request.query_params}
        return page(request, "regression.html", 400 if problem else 200, **context)

    @routes.get("/")
    def inbox(request: Request, wanted: Annotated[Filter, Query()]) -> Response:
        report = gather_briefs(config)
        if not (report.regressions or state.store.services() or any(not run.problem for run in report.runs)):
            return welcome(request)
        selection, health = select(report, wanted), gather_health(config, report, int(time.time()))
        shown = in_full(config, report, selection.shown)
        is_empty = not selection.counts["open"] and not wanted.model_dump(exclude_defaults=True)
        context = {"warnings": health.warnings, "notes": health.notes, "arrivals": arrivals(health) if is_empty else []}
        return page(request, "inbox.html", 200, report=shown, selection=selection, wanted=wanted, **context)

    @routes.get("/regressions/{id}")
    def regression(request: Request, id: str) -> Response:
        return case_page(request, find_regression(state, id))

    @routes.post("/regressions/{id}/triage", dependencies=[Depends(access.triage)])
    def triage(request: Request, id: str, form: Annotated[TriageForm, Form()]) -> Response:
        found = find_regression(state, id)
        try:
            record(config, found.id, form.action(state.triage.read(found.id)[found.id], found), form.seen)
        except InputError as error:
            return case_page(request, found, form, as_sentence(error))
        return RedirectResponse(f"{root_of(request)}regressions/{quote(found.id, safe='')}?saved#triage", 303)

    @routes.get("/health")
    def health(request: Request) -> Response:
        found = gather_health(config, report_on(config, []), int(time.time()), in_detail=True)
        if not found.services:
            return welcome(request)
        return page(request, "health.html", health=found, precision=measured_precision(state))

    return routes
