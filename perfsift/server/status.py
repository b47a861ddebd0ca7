"""The routes that say how the server itself is doing."""

import time
from typing import Literal

from fastapi import APIRouter, Depends, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel

from perfsift.config import Config
from perfsift.core.units import format_time
from perfsift.scan.services import service_names
from perfsift.server.jobs.due import last_turn
from perfsift.server.jobs.runner import Jobs
from perfsift.server.web.access import Access
from perfsift.server.web.metrics import Metrics
from perfsift.state import State


class Alive(BaseModel):
    status: Literal["ok"] = "ok"


class ScheduledScan(BaseModel):
    """`problem` says why the last run could not judge. `next` is null where the schedule is off."""

    service: str
    scan: str
    last: str | None
    problem: str
    next: str | None


class JobState(BaseModel):
    """A kind of work in the background, since the server started. `problem` says why its last run failed."""

    name: str
    service: str
    running: bool
    finished: str | None
    problem: str


class ScheduleStatus(BaseModel):
    scans: list[ScheduledScan]
    chores: list[JobState]


def router(config: Config, jobs: Jobs, access: Access, metrics: Metrics) -> APIRouter:
    routes, may_read = APIRouter(tags=["server"]), [Depends(access.read)]

    @routes.head("/healthz", include_in_schema=False)
    @routes.get("/healthz", openapi_extra={"security": []})
    async def alive() -> Alive:
        """Answers while the server runs. It needs no token."""
        return Alive()

    @routes.get("/metrics", dependencies=may_read, response_class=PlainTextResponse)
    async def prometheus_metrics() -> Response:
        """The server's own health, for Prometheus."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @routes.get("/api/v1/schedule", dependencies=may_read)
    def schedule() -> ScheduleStatus:
        """When each scan last ran and next will, and how the work in the background is going."""
        runs, now = {(run.service, run.scan): run for run in State.of(config).scans.latest()}, time.time()
        scans = [
            ScheduledScan(
                service=name,
                scan=scan.name,
                last=format_time(run.as_of) if (run := runs.get((name, scan.name))) else None,
                problem=run.problem if run else "",
                next=format_time(last_turn(scan, now) + scan.every) if config.server.schedule else None,
            )
            for name in service_names(config)
            for scan in config.service(name).scans
        ]
        states = [
            JobState.model_validate(vars(job) | {"finished": job.finished and format_time(job.finished)})
            for job in list(jobs.known.values())
        ]
        return ScheduleStatus(scans=scans, chores=states)

    return routes
