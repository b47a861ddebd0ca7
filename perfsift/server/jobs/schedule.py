"""When each scan runs: at the multiples of its `every`, counted from 1970 in UTC.

What is due follows from the runs in the store, so a restart loses nothing, and a scan by cron counts as well.
"""

import asyncio
import time
from collections.abc import Sequence
from functools import partial

from perfsift.config import Config, Scan
from perfsift.core.errors import PerfsiftError
from perfsift.core.runs import ScanRun
from perfsift.scan.services import service_names
from perfsift.server.jobs import work
from perfsift.server.jobs.runner import LOOK_EVERY, RETRY_AFTER, Jobs
from perfsift.state import State

LIST_SERVICES_EVERY = 30

Spans = dict[str, tuple[int, int]]  # the first and the last turn of each scan


def last_turn(scan: Scan, now: float) -> int:
    return int(now) // scan.every * scan.every


def due_spans(state: State, service: str, scans: Sequence[Scan], now: int, retry: bool = False) -> Spans:
    """Return each scan's first and last due time, as far back as its history. `retry` includes failed runs."""
    latest = {run.scan: run.as_of for run in state.scans.latest() if run.service == service and run.as_of <= now}
    spans = {}
    for scan in scans:
        last = last_turn(scan, now)
        earliest = last_turn(scan, max(last - scan.history, 0))
        if judged := state.scans.judged_times(service, scan.name, earliest, now + 1):
            first = last_turn(scan, judged[-1]) + scan.every
        else:
            first = max(earliest, last_turn(scan, latest.get(scan.name, now)))
        if first <= last and (retry or latest.get(scan.name, -1) < last):
            spans[scan.name] = (first, last)
    return spans


class Schedule:
    """Each service has a task of its own, so one that fails or hangs delays no other."""

    def __init__(self, config: Config, jobs: Jobs) -> None:
        self._config, self._jobs = config, jobs
        self._state = State.of(config)
        self._places = asyncio.Semaphore(config.server.parallel_scans)

    async def keep(self) -> None:
        known: set[str] = set()
        async with asyncio.TaskGroup() as tasks:
            while True:
                try:
                    names = await asyncio.to_thread(service_names, self._config)
                except PerfsiftError as error:
                    self._jobs.note("find-services", "", str(error))
                    names = list(self._config.services)
                else:
                    self._jobs.note("find-services", "", "")
                for name in names:
                    if name not in known and self._config.service(name).scans:
                        tasks.create_task(self._keep_scanning(name))
                known.update(names)
                await asyncio.sleep(LIST_SERVICES_EVERY)

    async def _keep_scanning(self, name: str) -> None:
        scans, problem, next_turn = self._config.service(name).scans, "", 0
        while True:
            began = time.time()
            try:
                outcome = await self._scan(name, scans, retry=bool(problem))
                if outcome is None and began >= next_turn:  # another process has taken this turn
                    self._jobs.note("scan", name, "")
                problem = outcome or ""
            except PerfsiftError as error:
                self._jobs.note("scan", name, problem := str(error))
            next_turn = min(last_turn(scan, began) + scan.every for scan in scans)
            due = min(next_turn, time.time() + RETRY_AFTER) if problem else next_turn
            while (rest := due - time.time()) > 0:  # in steps, as the clock may be set or the machine suspended
                await asyncio.sleep(min(rest, LIST_SERVICES_EVERY))

    async def _scan(self, name: str, scans: Sequence[Scan], retry: bool) -> str | None:
        """Returns why it failed, which is empty if it did not, or None if nothing was due."""
        state = self._state
        # The child takes this lock too. Waiting here keeps its place free, and shows what the other scan has done.
        while await asyncio.to_thread(state.store.is_locked, name, "scanning"):
            await asyncio.sleep(LOOK_EVERY)
        async with self._places:
            now = int(time.time())
            if not (spans := await asyncio.to_thread(due_spans, state, name, scans, now, retry)):
                return None
            call = partial(work.scan, self._config, name, spans)
            problem = await self._jobs.run("scan", call, name, self._config.server.scan_timeout)
        self._jobs.scanned.set()
        if problem:  # a child that crashed could not leave word for the reports
            for scan, (_, last) in (await asyncio.to_thread(due_spans, state, name, scans, now)).items():
                await asyncio.to_thread(state.save_scan, ScanRun(name, scan, last, f"it failed: {problem}"))
        return problem
