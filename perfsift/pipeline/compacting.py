"""Compacts the whole store, and applies the retention settings."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from perfsift.config import Config
from perfsift.errors import PerfsiftError
from perfsift.store import Store
from perfsift.store.compaction import Compacted
from perfsift.store.metrics import drop_metrics_before
from perfsift.store.state import State


@dataclass(frozen=True)
class Result:
    service: str
    compacted: Compacted | None = None  # nothing if it failed, or if another process is compacting the service
    error: PerfsiftError | None = None


def compact_store(config: Config, only: Sequence[str] = ()) -> Iterator[Result]:
    """A result for each service, by default for all that have files. One's failure does not stop the others."""
    store, retention, now = Store.of(config), config.retention, int(time.time())
    for name in only or store.service_folders():
        try:
            if retention.drop_after:
                State(store).forget_before(name, now - retention.drop_after)
            yield Result(name, store.compact(name, retention, now, wait=False))
        except PerfsiftError as error:
            yield Result(name, error=error)
    if retention.drop_after and not only:
        try:
            drop_metrics_before(store, now - retention.drop_after)
        except PerfsiftError as error:
            yield Result("the metrics", error=error)
