"""Brings a store's files from format 1 to format 2, when it is first opened. The state has its own migrations.

To add to it, list a step in `FILE_STEPS`. A step must be harmless when it runs again:
a migration that was cut short goes on from the last service that it finished.
"""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from perfsift.store.folders import FORMAT
from perfsift.store.layout import ServiceFiles
from perfsift.store.renaming import rename_all
from perfsift.store.samples import MARKER, UNFINISHED, Store

# For each service, with its locks to compact and to write.
FILE_STEPS: list[Callable[[ServiceFiles], None]] = [rename_all]

log = logging.getLogger(__name__)


def migrate(store: Store) -> None:
    """Other processes and machines wait until it is done, and then find nothing left to do."""
    with store.locked(None, "migrate", everywhere=True):
        if store.is_behind(store.folder):
            _migrate_files(store)
        if store.bucket and store.is_behind(store.local):
            store.local.write_text(MARKER, f"{FORMAT}\n")


def _migrate_files(store: Store) -> None:
    folder, done = store.folder, []
    with suppress(ValueError):
        done = json.loads(folder.read_text(UNFINISHED) or "[]")
    folder.write_text(UNFINISHED, json.dumps(done))
    folder.write_text(MARKER, f"{FORMAT}\n")  # from here on, an older perfsift keeps out
    services = store.service_folders()
    for number, service in enumerate(services, 1):
        if service not in done:
            log.info("upgrading the store to format %d: %s (%d of %d)", FORMAT, service, number, len(services))
            store.despite_damage(service, partial(_migrate_service, store, service))
            folder.write_text(UNFINISHED, json.dumps(done := [*done, service]))
    folder.delete_text(UNFINISHED)


def _migrate_service(store: Store, service: str) -> None:
    with store.locked(service, "compact", everywhere=True), store.locked(service, "write", everywhere=True):
        for step in FILE_STEPS:
            step(store.files(service))
