"""The pages, and the JSON API beside them."""

from fastapi import APIRouter, Depends

from perfsift.config import Config
from perfsift.server.access import Access
from perfsift.server.pages import api, exploring, regressions, replies


def router(config: Config, access: Access) -> APIRouter:
    routes, readers = APIRouter(), [Depends(access.read)]
    routes.include_router(api.router(config, access), prefix="/api/v1", dependencies=readers)
    for pages in (regressions, exploring):
        routes.include_router(pages.router(config, access), dependencies=readers, include_in_schema=False)
    routes.include_router(replies.static_files())
    return routes
