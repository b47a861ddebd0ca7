"""The routes by which agents push samples, and deploy tools say what changed."""

import time
from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from perfsift.core import batches
from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.model import Change, Deploy
from perfsift.core.source import Source
from perfsift.core.units import format_time
from perfsift.ingest.changes import parse_change_records
from perfsift.server.pushes.intake import Intake, check
from perfsift.server.web.access import Access
from perfsift.server.web.description import body_of
from perfsift.state import State
from perfsift.state.identity import UnsharedStateError

CHANGES_PATH = "/api/v1/changes"
MAX_CHANGES_BYTES = 1 << 20

Service = Annotated[str, Query(min_length=1, max_length=batches.LONGEST_TEXT)]


class Receipt(BaseModel):
    samples: int


class ChangesReceipt(BaseModel):
    records: int


class DeployRecord(BaseModel):
    time: str | None = None
    kind: Literal["deploy"]
    revision: str


class ConfigRecord(BaseModel):
    time: str | None = None
    kind: Literal["config"]
    id: str
    title: str
    description: str = ""
    author: str = ""


class ChangeRecords(BaseModel):
    changes: list[DeployRecord | ConfigRecord]


_RECORD = {"oneOf": [DeployRecord.model_json_schema(), ConfigRecord.model_json_schema()]}
_RECORDS = body_of({"application/json": {"anyOf": [_RECORD, {"type": "array", "items": _RECORD}]}})


def router(state: State, intake: Intake, access: Access, will_scan: bool) -> APIRouter:
    routes, pushed = APIRouter(tags=["pushing"]), state.deploys

    def reaches_scans() -> None:
        try:
            state.database.check_is_scanned(will_scan)
        except UnsharedStateError as error:
            raise HTTPException(409, str(error)) from None

    may_push = [Depends(access.push)]
    may_record = [*may_push, Depends(reaches_scans)]

    @routes.post(batches.PUSH_PATH, dependencies=may_push, openapi_extra=body_of({"application/json": batches.Batch}))
    async def push(request: Request) -> Receipt:
        """Takes an agent's batch, gzipped or not, and replies once it is on the disk. Sent twice, it counts once."""
        checked = await intake.accept(partial(check, await request.body()))
        return Receipt(samples=checked.samples)

    @routes.post(CHANGES_PATH, dependencies=may_record, openapi_extra=_RECORDS)
    async def add_changes(request: Request, service: Service) -> ChangesReceipt:
        """Takes a list of records, the lines of a `changes.jsonl`, or one record, whose time is now by default."""
        body = await request.body()
        return ChangesReceipt(records=await run_in_threadpool(lambda: pushed.add(service, _records(body))))

    @routes.delete(CHANGES_PATH, dependencies=may_record, openapi_extra=_RECORDS)
    async def remove_changes(request: Request, service: Service) -> ChangesReceipt:
        """Takes back records that were wrong, and says how many of them there were."""
        body = await request.body()
        return ChangesReceipt(records=await run_in_threadpool(lambda: pushed.remove(service, _records(body))))

    @routes.get(CHANGES_PATH, dependencies=[Depends(access.read), Depends(reaches_scans)])
    def list_changes(service: Service) -> ChangeRecords:
        """The records that were pushed, oldest first."""
        deploys, changes = pushed.of(service)
        records: list[Deploy | Change] = [*deploys, *changes]
        return ChangeRecords(changes=[_shown(record) for record in sorted(records, key=lambda record: record.time)])

    return routes


def _records(body: bytes) -> list[Deploy | Change]:
    if len(body) > MAX_CHANGES_BYTES:
        raise TooLargeError(f"it is over {MAX_CHANGES_BYTES >> 20} MiB", "Send fewer records at a time.", "the request")
    deploys, changes = parse_change_records(Source("the request", body, 0), now=int(time.time()))
    if not deploys and not changes:
        raise InputError(
            "it holds no record", 'Send one such as {"kind": "deploy", "revision": "3f2a9c1"}.', "the request"
        )
    return [*deploys, *changes]


def _shown(record: Deploy | Change) -> DeployRecord | ConfigRecord:
    when = format_time(record.time)
    if isinstance(record, Deploy):
        return DeployRecord(time=when, kind="deploy", revision=record.revision)
    return ConfigRecord(
        time=when, kind="config", id=record.id, title=record.title, description=record.description, author=record.author
    )
