"""Brings a store's files from format 1 to format 2, when it is first opened. The state has its own migrations.

To add to it, list a step in `FILE_STEPS`. A step must be harmless when it runs again:
a migration that was cut short goes on from the last service that it finished.
"""

import json
import logging
from collections.abc import Callable
from contextlib import suppress

from perfsift.store.folders import FORMAT, Folder
from perfsift.store.layout import ServiceFiles
from perfsift.store.renaming import rename_all

MARKER, UNFINISHED = "format", "migration"  # the second is there only while a migration lasts
KEEP_DETAIL = "keep-detail"  # marks a store that is pruned only if its settings say so

# For each service, with its locks to compact and to write.
FILE_STEPS: list[Callable[[ServiceFiles], None]] = [rename_all]

log = logging.getLogger(__name__)


def migrate_files(folder: Folder, migrate_service: Callable[[str], None]) -> None:
    """Call `migrate_service` for each service that is not done yet, and keep the progress in the folder."""
    done = []
    with suppress(ValueError):
        done = json.loads(folder.read_text(UNFINISHED) or "[]")
    folder.write_text(UNFINISHED, json.dumps(done))
    folder.write_text(KEEP_DETAIL, "This store was upgraded. Set `retention.prune_after` to have old samples pruned.\n")
    folder.write_text(MARKER, f"{FORMAT}\n")  # from here on, an older perfsift keeps out
    services = (folder / "services").folders()
    for number, service in enumerate(services, 1):
        if service not in done:
            log.info("upgrading the store to format %d: %s (%d of %d)", FORMAT, service, number, len(services))
            migrate_service(service)
            folder.write_text(UNFINISHED, json.dumps(done := [*done, service]))
    folder.delete_text(UNFINISHED)
