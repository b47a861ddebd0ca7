"""Compacts the whole store, and applies the retention settings."""

import errno
import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from perfsift.config import Config
from perfsift.config.storage import Retention
from perfsift.core.errors import ConfigError, PerfsiftError, StoreError
from perfsift.core.units import DAY, format_duration
from perfsift.operations.retention import prunings_of
from perfsift.scan.services import service_names
from perfsift.state import State
from perfsift.store.compaction import Compacted
from perfsift.store.disks import is_full
from perfsift.store.metrics import drop_metrics_before
from perfsift.store.usage import note_size

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Result:
    service: str
    compacted: Compacted | None = None  # nothing if it failed, or if another process is compacting the service
    error: PerfsiftError | None = None


def compact_store(config: Config, only: Sequence[str] = (), now: int | None = None) -> Iterator[Result]:
    """Compact each service, by default all that have files, and yield its result. One failure stops no other."""
    state, now = State.of(config), int(time.time()) if now is None else now
    if refusal := _refusal(config):
        yield Result("the retention", error=refusal)
        config = config.model_copy(update={"retention": Retention(prune_after="never")})  # files must still be joined
    store, retention = state.store, config.retention
    for name in only or store.service_folders():
        try:
            yield Result(name, _compact_service(config, state, name, now))
        except PerfsiftError as error:
            yield Result(name, error=error)
    if retention.drop_after and not only:
        try:
            drop_metrics_before(store, now - retention.drop_after)
        except PerfsiftError as error:
            yield Result("the metrics", error=error)
    if store.exists():
        note_size(store, now)


def _compact_service(config: Config, state: State, name: str, now: int) -> Compacted | None:
    store, retention = state.store, config.retention
    try:
        prunings = store.despite_damage(name, lambda: prunings_of(config, state, name, now))
    except PerfsiftError as error:
        log.warning("nothing of %s is pruned: %s", name, error)
        prunings = {}
    try:
        done = store.compact(name, retention, now, False, prunings)
    except StoreError as error:
        if store.bucket or not _is_out_of_space(error):
            raise
        store.delete_spare_files()
        freed = store.free_space(name, retention, now, prunings)
        done = store.compact(name, retention, now, False, prunings)
        done = done and Compacted.summed([replace(freed, parts_after=0), replace(done, parts_before=0)])
    if not store.bucket and is_full(store.root):
        store.delete_spare_files()
    if retention.drop_after:
        state.scans.forget_before(name, now - retention.drop_after)
    if prunings:
        state.scans.forget_rejections(name, min(pruning.before for pruning in prunings.values()))
    return done


def _is_out_of_space(error: StoreError) -> bool:
    return isinstance(cause := error.__cause__, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT)


def _refusal(config: Config) -> ConfigError | None:
    """Return an error if an age would take what a scan reads. Services not in the settings have scans too."""
    ages = {key: age for key in ("drop_after", "prune_after") if isinstance(age := getattr(config.retention, key), int)}
    if not ages:
        return None
    kept, key = min((age, key) for key, age in ages.items())
    spans = [
        (scan.span, f"{name}/{scan.name}") for name in service_names(config) for scan in config.service(name).scans
    ]
    span, scan = max(spans, default=(0, ""))
    if kept >= span:
        return None
    cause = f"the scan {scan} reads {format_duration(span)}, and this keeps {format_duration(kept)}"
    remedy = f"Nothing was thinned, pruned or dropped. Give at least {-(-span // DAY)}d, or shorten the scan's windows."
    return ConfigError(cause, remedy, f"retention.{key}")
