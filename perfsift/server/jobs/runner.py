"""The server's work in the background. Each run is a child process, and how the last one went is kept."""

import asyncio
import logging
import time
import traceback
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from perfsift.config import Config
from perfsift.core.errors import StoreError
from perfsift.core.units import HOUR, MINUTE
from perfsift.server.jobs import work
from perfsift.server.jobs.child import in_child
from perfsift.server.pushes.intake import Intake
from perfsift.server.web.metrics import Metrics

LOOK_EVERY = 1.0
TAKE_IN_EVERY = 30
COMPACT_EVERY = 10 * MINUTE
FIRST_COMPACTION_AFTER = MINUTE  # scans that were missed come first
RETRY_AFTER = 5 * MINUTE
LONGEST_JOB = 6 * HOUR
LAST_TAKE_IN_SECONDS = 15  # within the 30 s that Kubernetes waits

# Replies come first, then keeping up with the pushes, then all else.
TAKE_IN_NICENESS, NICENESS = 3, 10

log = logging.getLogger(__name__)


@dataclass
class Job:
    name: str
    service: str = ""
    running: bool = False
    finished: int | None = None
    problem: str = ""


class Jobs:
    def __init__(self, config: Config, intake: Intake, metrics: Metrics) -> None:
        self.known: dict[tuple[str, str], Job] = {}
        self.scanned = asyncio.Event()
        self._config, self._intake, self._metrics = config, intake, metrics

    async def run(self, name: str, call: Callable[[], object], service: str = "", timeout: float = LONGEST_JOB) -> str:
        """Returns why it failed, or nothing."""
        job = self.known.setdefault((name, service), Job(name, service))
        job.running = True
        try:
            problem = await in_child(call, timeout, TAKE_IN_NICENESS if name == "take-in" else NICENESS)
        finally:
            job.running = False
        self.note(name, service, problem)
        return problem

    def note(self, name: str, service: str, problem: str) -> None:
        job = self.known.setdefault((name, service), Job(name, service))
        what = f"{name} of {service}" if service else name
        if problem and problem != job.problem:
            log.error("%s failed: %s", what, problem)
        elif job.problem and not problem:
            log.info("%s works again", what)
        job.finished, job.problem = int(time.time()), problem
        self._metrics.failing.labels(name, service).set(bool(problem))
        if not problem:
            self._metrics.succeeded.labels(name, service).set_to_current_time()

    async def despite_faults(self, loop: Callable[[], Awaitable[None]]) -> None:
        """A bug in one loop must neither pass unseen nor end it for good."""
        while True:
            try:
                await loop()
            except Exception as error:
                traceback.print_exc()
                self.note("background", "", repr(error))
                await asyncio.sleep(MINUTE)

    async def keep_taking_in(self) -> None:
        """The first push after a quiet time is taken in at once. Others wait, so that files are few and large."""
        while True:
            if not self._intake.size:
                await asyncio.sleep(LOOK_EVERY)
                if self._config.state:  # the server that took a push may be gone
                    await self._measure_inbox()
                continue
            due = time.monotonic() + TAKE_IN_EVERY
            await self.take_in(LONGEST_JOB)
            await asyncio.sleep(due - time.monotonic())

    async def take_in(self, timeout: float) -> None:
        await self.run("take-in", partial(work.take_in, self._config), timeout=timeout)
        await self._measure_inbox()

    async def _measure_inbox(self) -> None:
        intake = self._intake
        try:
            before = intake.size
            measured = await asyncio.to_thread(intake.inbox.size)
            intake.size += measured - before  # more may have come meanwhile
        except StoreError as error:
            self.note("take-in", "", str(error))
        else:
            if not measured and (job := self.known.get(("take-in", ""))) and job.problem:  # another process did it
                self.note("take-in", "", "")

    async def keep_compacting(self) -> None:
        await asyncio.sleep(FIRST_COMPACTION_AFTER)
        while True:
            await self.run("compact", partial(work.compact, self._config))
            await asyncio.sleep(COMPACT_EVERY)

    async def keep_notifying(self) -> None:
        """At the start, after scans, and every few minutes after a failure or where news can come from elsewhere."""
        while True:
            self.scanned.clear()
            problem = await self.run("notify", partial(work.notify, self._config))
            notify = self._config.notify
            is_repeated = problem or self._config.state or notify.alertmanager or notify.github or notify.gitlab
            with suppress(TimeoutError):
                await asyncio.wait_for(self.scanned.wait(), RETRY_AFTER if is_repeated else None)
