"""Puts the server together."""

from importlib import import_module
from importlib.util import find_spec

from fastapi import Depends, FastAPI, Request
from starlette.concurrency import run_in_threadpool

from perfsift import batches
from perfsift.config import Config
from perfsift.server import signing_in
from perfsift.server.access import Access
from perfsift.server.guard import Guard
from perfsift.server.refusals import explain_failures
from perfsift.store import Store


def make_app(config: Config, access: Access | None = None) -> FastAPI:
    """Without `access`, anyone who can connect may do anything."""
    access = access or Access()
    app = FastAPI(title="perfsift", version="1", docs_url=None, redoc_url=None)  # those pages load others' scripts
    app.add_middleware(Guard, settings=config.server, check_host=access.is_open)
    explain_failures(app)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Answers while the server runs. It needs no token."""
        return {"status": "ok"}

    @app.post(batches.PUSH_PATH, dependencies=[Depends(access.push)])
    async def push(request: Request) -> None:
        for service, profiles in batches.read_batch(await request.body(), "the request").items():
            await run_in_threadpool(Store.of(config).write, service, profiles, config.service(service).bin)

    app.include_router(signing_in.router(access))
    if find_spec("perfsift.server.pages"):
        app.include_router(import_module("perfsift.server.pages").router(config, access))
    return app
