"""Compacts the whole store, and applies the retention settings."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from perfsift.config import Config
from perfsift.config.storage import Retention
from perfsift.core.errors import ConfigError, PerfsiftError
from perfsift.core.units import DAY, format_duration
from perfsift.scan.services import service_names
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.compaction import Compacted
from perfsift.store.metrics import drop_metrics_before


@dataclass(frozen=True)
class Result:
    service: str
    compacted: Compacted | None = None  # nothing if it failed, or if another process is compacting the service
    error: PerfsiftError | None = None


def compact_store(config: Config, only: Sequence[str] = ()) -> Iterator[Result]:
    """Compact each service, by default all that have files, and yield its result. One failure stops no other."""
    store, retention, now = Store.of(config), config.retention, int(time.time())
    if refusal := _refusal(config):
        yield Result("the retention", error=refusal)
        retention = Retention()  # small files must still be joined
    for name in only or store.service_folders():
        try:
            if retention.drop_after:
                State.of(config).scans.forget_before(name, now - retention.drop_after)
            yield Result(name, store.compact(name, retention, now, wait=False))
        except PerfsiftError as error:
            yield Result(name, error=error)
    if retention.drop_after and not only:
        try:
            drop_metrics_before(store, now - retention.drop_after)
        except PerfsiftError as error:
            yield Result("the metrics", error=error)


def _refusal(config: Config) -> ConfigError | None:
    """Return an error if `drop_after` would delete what a scan reads. Services not in the settings have scans too."""
    if not (kept := config.retention.drop_after):
        return None
    spans = [
        (scan.span, f"{name}/{scan.name}") for name in service_names(config) for scan in config.service(name).scans
    ]
    span, scan = max(spans, default=(0, ""))
    if kept >= span:
        return None
    cause = f"the scan {scan} reads {format_duration(span)}, and this keeps {format_duration(kept)}"
    remedy = f"Nothing was thinned or dropped. Give at least {-(-span // DAY)}d, or shorten the scan's windows."
    return ConfigError(cause, remedy, "retention.drop_after")
