"""Starts each scan when it is due. Of several servers that share a state, one runs it."""

import asyncio
import time
from collections.abc import Sequence
from functools import partial

from perfsift.config import Config, Scan
from perfsift.core.errors import PerfsiftError
from perfsift.core.runs import ScanRun
from perfsift.scan.services import service_names
from perfsift.server.jobs import work
from perfsift.server.jobs.due import TURN_LOCK, due_spans, last_turn
from perfsift.server.jobs.runner import LOOK_EVERY, RETRY_AFTER, Jobs
from perfsift.state import State

LIST_SERVICES_EVERY = 30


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
                    self._jobs.scanned.set()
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
        # The child takes these locks too. Waiting here keeps its place free, and shows what the other scan has done.
        while await asyncio.to_thread(any, (state.store.is_locked(name, lock) for lock in (TURN_LOCK, "scanning"))):
            await asyncio.sleep(LOOK_EVERY)
        async with self._places:
            now = int(time.time())
            if not await asyncio.to_thread(due_spans, state, name, scans, now, retry):
                return None
            call = partial(work.scan, self._config, name, now, retry)
            problem = await self._jobs.run("scan", call, name, self._config.server.scan_timeout)
        self._jobs.scanned.set()
        if problem:
            await asyncio.to_thread(self._save_failure, name, scans, now, problem)
        return problem

    def _save_failure(self, name: str, scans: Sequence[Scan], now: int, problem: str) -> None:
        """A child that crashed could not leave word for the reports. Another server may have taken its turn since."""
        with self._state.store.locked(name, TURN_LOCK, wait=False) as is_held:
            for scan, (_, last) in due_spans(self._state, name, scans, now).items() if is_held else ():
                self._state.save_scan(ScanRun(name, scan, last, f"it failed: {problem}"))
