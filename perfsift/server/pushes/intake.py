"""Checks each push, writes it with the others that wait (group commit), and only then acknowledges it."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from fastapi import HTTPException

from perfsift.core.batches import FURTHEST_AHEAD, batch_of, parse_numbers
from perfsift.core.errors import InputError
from perfsift.core.units import format_duration, format_time
from perfsift.server.pushes.readers import Readers
from perfsift.server.web.metrics import Metrics
from perfsift.store import Store
from perfsift.store.inbox import Inbox
from perfsift.store.inbox_entries import entry_of

_COMMIT_EVERY = 0.04  # seconds, at most: a write costs more CPU time than checking a push does


class Checked(NamedTuple):
    """A batch that the store is sure to take."""

    batch: bytes  # as an entry of the inbox
    samples: int
    skipped: tuple[tuple[str, str], ...] = ()  # the service of each profile of a type that is not stored, and why


def check(data: bytes, store: Store) -> Checked:
    rest, lists = parse_numbers(data, "the request")
    batch = batch_of(rest, lists, "the request")
    for service in {profile.service for profile in batch.profiles}:
        store.files(service)  # refuses a name that no folder can have
    if (latest := batch.latest) > time.time() + FURTHEST_AHEAD:
        cause = f"it has samples of {format_time(latest)}, over {format_duration(FURTHEST_AHEAD)} ahead of the server"
        raise InputError(cause, "Correct the clock that is wrong.", "the request")
    return Checked(entry_of(data, rest, lists), batch.samples)


class Intake:
    def __init__(self, inbox: Inbox, most_bytes: int, metrics: Metrics) -> None:
        self.inbox = inbox
        self.size = inbox.size()  # kept up here, and measured again by whoever empties the inbox
        self._most_bytes = most_bytes
        self._metrics = metrics
        self.readers = Readers()
        self._writer = ThreadPoolExecutor(1, "perfsift-writer")
        self._waiting: list[bytes] = []
        self._next_commit: asyncio.Task[None] | None = None
        self._committing, self._commit_due = asyncio.Lock(), 0.0
        metrics.inbox_bytes.set_function(lambda: self.size)

    async def accept(self, read: Callable[[Store], Checked]) -> Checked:
        """Returns once the samples are on the disk. `read` may run in another process."""
        if self.size > self._most_bytes:
            reason = "The inbox is over `server.inbox_size`, as the store fails or lags. The server's log says why."
            raise HTTPException(503, reason, {"Retry-After": "30"})
        checked = await self.readers.run(partial(read, self.inbox.store))
        if checked.samples:
            self._waiting.append(checked.batch)
            self._next_commit = self._next_commit or asyncio.create_task(self._commit())
            await asyncio.shield(self._next_commit)
            self._metrics.samples.inc(checked.samples)
        self._metrics.pushes.inc()
        return checked

    async def _commit(self) -> None:
        """All that arrive during one write, or just after it, share the next."""
        async with self._committing:
            await asyncio.sleep(self._commit_due - time.monotonic())
            self._commit_due = time.monotonic() + _COMMIT_EVERY
            batches, self._waiting, self._next_commit = self._waiting, [], None
            await asyncio.get_running_loop().run_in_executor(self._writer, self.inbox.add, batches)
            self.size += sum(map(len, batches))
