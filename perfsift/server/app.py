"""Puts the server together: its routes, and the work that goes on while it listens."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from fastapi import FastAPI

from perfsift.config import Config
from perfsift.server import api, otlp, status
from perfsift.server.jobs.checks import Checks
from perfsift.server.jobs.runner import LAST_TAKE_IN_SECONDS, Jobs
from perfsift.server.jobs.schedule import Schedule
from perfsift.server.jobs.workers import Workers
from perfsift.server.pages import routes as pages
from perfsift.server.pushes import routes as pushes
from perfsift.server.pushes.intake import Intake
from perfsift.server.pyroscope import routes as pyroscope
from perfsift.server.scraping import Scraper
from perfsift.server.web import signing_in
from perfsift.server.web.access import Access
from perfsift.server.web.description import describe
from perfsift.server.web.guard import Guard
from perfsift.server.web.metrics import Metrics
from perfsift.server.web.refusals import explain_failures
from perfsift.server.web.replies import refusal_page
from perfsift.state import State
from perfsift.store.inbox import inboxes


def make_app(config: Config, access: Access | None = None) -> FastAPI:
    """Without `access`, anyone who can connect may do anything."""
    state = State.of(config)
    state.database.prepare_for_pushes()
    access, metrics = replace(access or Access(), sign_outs=state.sign_outs), Metrics()
    intake = Intake(inboxes(state.store)[0], config.server.inbox_size, metrics)
    jobs = Jobs(config, intake, metrics)

    @asynccontextmanager
    async def working(_: FastAPI) -> AsyncIterator[None]:
        loops = [jobs.keep_taking_in]
        if (scraper := Scraper(config, state.store, intake, jobs)).targets:
            loops += [scraper.keep]
        if config.server.schedule:
            loops += [Schedule(config, jobs).keep, Checks(config, jobs).keep, jobs.keep_compacting]
            loops += [jobs.keep_notifying] if config.notify.channels else []
        tasks = [asyncio.create_task(jobs.despite_faults(loop)) for loop in loops]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        intake.readers.close()
        if not config.state and intake.inbox.waiting():  # a shared inbox outlives this server
            await jobs.take_in(LAST_TAKE_IN_SECONDS)

    # The pages that show the description load others' scripts.
    app = FastAPI(title="perfsift", version="1", docs_url=None, redoc_url=None, lifespan=working)
    app.add_middleware(Guard, settings=config.server, check_host=access.is_open, metrics=metrics)
    explain_failures(app, refusal_page)
    describe(app)
    app.include_router(pushes.router(state, intake, access, config.server.schedule))
    app.include_router(pyroscope.router(config, intake, access, metrics))
    app.include_router(otlp.router(config, intake, access, metrics))
    app.include_router(status.router(config, jobs, access, metrics))
    app.include_router(signing_in.router(access))
    app.include_router(api.router(config, access, workers := Workers(config)))
    app.include_router(pages.router(config, access, workers))
    return app
