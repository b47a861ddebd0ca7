"""The pages, and the JSON API beside them."""

from collections.abc import Callable

from fastapi import APIRouter

from perfsift.config import Config


def router(config: Config, may_read: Callable[..., object], may_triage: Callable[..., object]) -> APIRouter:
    """`may_read` and `may_triage` are dependencies that refuse a request without that right."""
    return APIRouter()
