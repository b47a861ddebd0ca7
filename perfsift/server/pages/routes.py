"""One router for all pages and their static files."""

from contextlib import suppress
from importlib import import_module

from fastapi import APIRouter, Depends

from perfsift.config import Config
from perfsift.core.errors import PerfsiftError
from perfsift.report.html.rendering import compile_templates
from perfsift.server.jobs.workers import Workers
from perfsift.server.pages import exploring, regressions, releases
from perfsift.server.web import replies
from perfsift.server.web.access import Access
from perfsift.state import State


def router(config: Config, access: Access, workers: Workers) -> APIRouter:
    routes, readers = APIRouter(), [Depends(access.read)]
    for pages in (regressions, releases, exploring):
        routes.include_router(pages.router(config, access, workers), dependencies=readers, include_in_schema=False)
    routes.include_router(replies.static_files())
    _warm_up(State.of(config))
    return routes


def _warm_up(state: State) -> None:
    """Spares the first visitor half a second. A server that only takes pushes is spared the memory."""
    with suppress(PerfsiftError):  # the pages say what is wrong with the store
        if state.scans.latest():
            compile_templates()
            import_module("pyarrow.acero")  # the first read of samples would load it
