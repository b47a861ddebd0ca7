"""The list of a service's releases, and the page of one."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from perfsift.config import Config
from perfsift.queries.checking import only_service
from perfsift.queries.links import commit_url
from perfsift.queries.releases import MOST_RELEASES, check_of_revision, list_releases
from perfsift.server.jobs.workers import Workers
from perfsift.server.web.access import Access
from perfsift.server.web.replies import PageRoute, page, root_of
from perfsift.store import Store


def router(config: Config, access: Access, workers: Workers) -> APIRouter:
    routes, store = APIRouter(route_class=PageRoute), Store.of(config)

    @routes.get("/releases")
    def releases(request: Request, service: str = "") -> Response:
        if not (services := store.services()):
            return RedirectResponse(root_of(request), 303)
        name = only_service(config, service or services[0])
        checks = list_releases(config, name)
        context = {"services": services, "service": name, "is_cut": len(checks) == MOST_RELEASES}
        return page(request, "releases.html", 200, checks=checks, **context)

    @routes.get("/release")
    def release(request: Request, service: str, revision: str, started: int | None = None) -> Response:
        """A deploy script may link here before the release has sent anything."""
        check = check_of_revision(config, only_service(config, service), revision, started)
        return page(request, "release.html", check=check, commit_url=commit_url(config.service(service)))

    return routes
