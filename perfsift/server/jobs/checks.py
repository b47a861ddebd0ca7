"""Has each new release checked as its samples come in."""

import asyncio
import time
from functools import partial

from perfsift.config import Config
from perfsift.core.errors import PerfsiftError
from perfsift.scan.releases.due import has_work
from perfsift.server.jobs import work
from perfsift.server.jobs.runner import RETRY_AFTER, Jobs
from perfsift.state import State

LOOK_EVERY = 10


class Checks:
    def __init__(self, config: Config, jobs: Jobs) -> None:
        self._config, self._jobs = config, jobs
        self._state = State.of(config)
        self._seen: dict[str, object] = {}  # each service's extent when it was last found to need nothing
        self._retries: dict[str, float] = {}

    async def keep(self) -> None:
        while True:
            await asyncio.sleep(LOOK_EVERY)
            for name in await asyncio.to_thread(self._due):
                call = partial(work.check, self._config, name)
                if await self._jobs.run("check", call, name, self._config.server.scan_timeout):
                    self._retries[name] = time.monotonic() + RETRY_AFTER
                self._jobs.scanned.set()

    def _due(self) -> list[str]:
        """Return the services for which a child process is worth starting."""
        store, due = self._state.store, []
        try:
            names = store.service_folders()
        except PerfsiftError:  # the schedule of scans reports it
            return []
        for name in names:
            service = self._config.service(name)
            try:
                if not service.check.automatic or self._retries.get(name, 0) > time.monotonic():
                    continue
                if (extent := [store.extent(name, type) for type in store.cost_types(name)]) == self._seen.get(name):
                    continue
                if store.is_locked(name, "checking"):  # another server is at it
                    continue
                if has_work(self._state, name, service, int(time.time())):
                    due.append(name)
                else:
                    self._seen[name] = extent
            except PerfsiftError:
                due.append(name)  # whose failure is then reported as any job's
        return due
