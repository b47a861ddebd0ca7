"""Compacts the whole store, and applies the retention settings."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from perfsift.config import Config
from perfsift.errors import PerfsiftError
from perfsift.store import Store
from perfsift.store.compaction import Compacted
from perfsift.store.state import State


@dataclass(frozen=True)
class Result:
    service: str
    compacted: Compacted | None = None  # nothing if it failed, or if another process is compacting the service
    error: PerfsiftError | None = None


def compact_store(config: Config, services: Sequence[str] | None = None) -> Iterator[Result]:
    """A result for each service, by default for all that have files. One's failure does not stop the others."""
    store, retention, now = Store.of(config), config.retention, int(time.time())
    for name in store.service_folders() if services is None else services:
        try:
            if retention.drop_after:
                State(store).forget_before(name, now - retention.drop_after)
            yield Result(name, store.compact(name, retention, now, wait=False))
        except PerfsiftError as error:
            yield Result(name, error=error)
