"""The pages for any subroutine, any span and any comparison."""

from dataclasses import replace

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse, RedirectResponse

from perfsift.config import Config
from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.measure import CostType
from perfsift.core.units import DAY, END_OF_TIME, HOUR, WEEK
from perfsift.queries.exploring import (
    compare_sides_named,
    default_sides,
    explain_fully,
    explore,
    flame_of_sides,
    latest_releases,
    recall,
    suggested_sides,
)
from perfsift.queries.exploring_amounts import explore_amounts
from perfsift.report.charts import markers_of
from perfsift.report.html.drawings import comparison_flame
from perfsift.server.jobs.workers import Workers
from perfsift.server.web.access import Access
from perfsift.server.web.replies import From, PageRoute, To, as_sentence, page, root_of, time_in
from perfsift.state import State

_PRESETS = (("1h", HOUR), ("6h", 6 * HOUR), ("1d", DAY), ("3d", 3 * DAY), ("7d", WEEK))


def router(config: Config, access: Access, workers: Workers) -> APIRouter:
    routes, state = APIRouter(route_class=PageRoute), State.of(config)

    @routes.get("/explore")
    def profile(request: Request, service: str = "", subroutine: str = "", start: From = "", end: To = "") -> Response:
        if not (services := state.store.services()) or (service and state.store.main_type(service) != "cpu"):
            return amounts(request, service, None, start, end)
        name, asked = service or services[0], subroutine.strip()
        seen = workers.run(explore, name, asked, time_in(start, "from"), time_in(end, "to"))
        presets = [preset for preset in _PRESETS if preset[1] < seen.extent[1] - seen.extent[0]]
        context: dict[str, object] = {"presets": [*presets, ("All", END_OF_TIME)]}
        if seen.subroutine:
            last_judged = max(state.scans.last_judged(name).values(), default=None)
            explanation, triages = workers.run(recall, name, seen.subroutine), state.triage.read()
            context |= {"explanation": explanation, "triages": triages, "last_judged": last_judged}
            markers = (marker for regression in explanation.regressions for marker in markers_of(regression))
            seen = replace(seen, chart=seen.chart and seen.chart.marked(markers))
        return page(request, "explore.html", 200, services=services, seen=seen, asked=asked, **context)

    @routes.get("/explore/why")
    def sensitivities(request: Request, service: str, subroutine: str) -> Response:
        explanation = workers.run(explain_fully, service, subroutine, key=request.url.query)
        return page(request, "sensitivity.html", explanation=explanation)

    @routes.get("/explore/progress")
    async def progress(request: Request) -> Response:
        """Says how far the query with the same parameters is."""
        if not (state := workers.running.get(request.url.query)):
            return PlainTextResponse("")
        if state.waiting:
            return PlainTextResponse("Waiting for other queries…")
        place = f": pass {state.passes}, part {state.done + 1} of {state.parts}" if state.passes else ""
        return PlainTextResponse(f"Reading the samples{place}…")

    @routes.get("/explore/compare")
    def compare(request: Request, service: str = "", before: str = "", after: str = "") -> Response:
        if not (services := state.store.services()):
            return RedirectResponse(root_of(request), 303)
        name, before, after, flame, problem = service or services[0], before.strip(), after.strip(), None, ""
        spans = default_sides(config, name)
        suggestions = [*zip(spans, ("Earlier", "Latest"), strict=False), *suggested_sides(config, name)]
        if before and after:
            try:
                flame = workers.run(flame_of_sides, name, before, after)
            except (InputError, TooLittleDataError) as error:
                problem = as_sentence(error)
        earlier, latest = spans or ("", "")
        form = {"service": name, "before": before or earlier, "after": after or latest, "has_spans": bool(spans)}
        context = {"services": services, "suggestions": suggestions, "flame": flame, "problem": problem}
        releases = [] if flame else latest_releases(config, name)
        return page(request, "compare.html", 400 if problem else 200, releases=releases, **form, **context)

    @routes.get("/explore/differences")
    def differences(request: Request, service: str, before: str, after: str, type: CostType = "cpu") -> Response:
        comparison = workers.run(compare_sides_named, service, before, after, type, key=request.url.query)
        if type == "cpu":  # the page that asks for it has the flame graph
            return page(request, "diff.html", comparison=comparison, flame=None, service=service)
        return page(request, "diff.html", comparison=comparison, flame=comparison_flame(comparison), service="")

    @routes.get("/explore/amounts")
    def amounts(
        request: Request, service: str = "", type: CostType | None = None, start: From = "", end: To = ""
    ) -> Response:
        services = list(filter(state.store.cost_types, state.store.service_folders()))
        if not (name := service or next(iter(services), "")):
            return RedirectResponse(root_of(request), 303)
        seen = workers.run(explore_amounts, name, type, time_in(start, "from"), time_in(end, "to"))
        return page(request, "amounts.html", services=services, seen=seen)

    return routes
