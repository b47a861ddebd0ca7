"""Puts the server together: its routes, and the work that goes on while it listens."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from fastapi import FastAPI

from perfsift.config import Config
from perfsift.server import pages, pushes, pyroscope, signing_in, status
from perfsift.server.access import Access
from perfsift.server.description import describe
from perfsift.server.guard import Guard
from perfsift.server.intake import Intake
from perfsift.server.jobs import LAST_TAKE_IN_SECONDS, Chores
from perfsift.server.metrics import Metrics
from perfsift.server.pages.replies import refusal_page
from perfsift.server.refusals import explain_failures
from perfsift.server.schedule import Schedule
from perfsift.state.sign_outs import SignOuts
from perfsift.store import Store
from perfsift.store.inbox import Inbox


def make_app(config: Config, access: Access | None = None) -> FastAPI:
    """Without `access`, anyone who can connect may do anything."""
    access, metrics = replace(access or Access(), sign_outs=SignOuts(Store.of(config))), Metrics()
    intake = Intake(Inbox(Store.of(config)), config.server.inbox_size, metrics)
    chores = Chores(config, intake, metrics)

    @asynccontextmanager
    async def working(_: FastAPI) -> AsyncIterator[None]:
        loops = [chores.keep_taking_in]
        if config.server.schedule:
            loops += [Schedule(config, chores).keep, chores.keep_compacting]
            loops += [chores.keep_notifying] if config.notify.channels else []
        tasks = [asyncio.create_task(chores.despite_faults(loop)) for loop in loops]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        intake.readers.close()
        if intake.inbox.waiting():
            await chores.take_in(LAST_TAKE_IN_SECONDS)

    # The pages that show the description load others' scripts.
    app = FastAPI(title="perfsift", version="1", docs_url=None, redoc_url=None, lifespan=working)
    app.add_middleware(Guard, settings=config.server, check_host=access.is_open, metrics=metrics)
    explain_failures(app, refusal_page)
    describe(app)
    app.include_router(pushes.router(intake, access))
    app.include_router(pyroscope.router(config, intake, access, metrics))
    app.include_router(status.router(config, chores, access, metrics))
    app.include_router(signing_in.router(access))
    app.include_router(pages.router(config, access))
    return app
