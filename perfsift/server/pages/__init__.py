"""The pages, and the JSON API beside them."""

from fastapi import APIRouter

from perfsift.config import Config
from perfsift.server.access import Access


def router(config: Config, access: Access) -> APIRouter:
    return APIRouter()
