"""Locks between the processes of one machine, and between the machines that share a bucket."""

import fcntl
import logging
import random
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from perfsift.core.errors import StoreError
from perfsift.store.folders import Folder

log = logging.getLogger(__name__)

LEASE_SECONDS = 120
_RENEWALS = 8  # within the life of a lease
_PATIENCE_SECONDS = 5  # until it says that it is waiting


def take(lock: IO[str], wait: bool, kind: int = fcntl.LOCK_EX) -> bool:
    """The system releases the lock when the file is closed, or its holder dies."""
    try:
        fcntl.flock(lock, kind if wait else kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def holder_name(lock: IO[str]) -> str:
    """Kept in the lock's file, so that the next process on this machine takes over the lease of one that died."""
    lock.seek(0)
    if not (name := lock.read()):
        lock.write(name := secrets.token_hex(8))
        lock.flush()
    return name


@contextmanager
def leased(folder: Folder, holder: str, wait: bool) -> Iterator[bool]:
    """Each machine writes a file of its own and then looks for others. Of two that come at once, one sees the other."""
    began, has_said = time.monotonic(), False
    while not _claim(folder, holder):
        if not wait:
            yield False
            return
        if not has_said and (has_said := time.monotonic() - began > _PATIENCE_SECONDS):
            log.warning("waiting for the machine that holds %s; if it died, for %d s at most", folder, LEASE_SECONDS)
        time.sleep(random.uniform(0.05, 1))
    done = threading.Event()

    def renew() -> None:
        while not done.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(StoreError):
                folder.write_text(holder, "")

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield True
    finally:
        done.set()
        renewer.join()
        with suppress(StoreError):  # it lapses
            folder.delete_text(holder)


def _claim(folder: Folder, holder: str) -> bool:
    folder.write_text(holder, "")
    ages = folder.ages()  # all by the bucket's clock, so the machines' own may be wrong
    now = ages.pop(holder, None)
    if now is None or any(written > now - LEASE_SECONDS for written in ages.values()):
        folder.delete_text(holder)
        return False
    for name in ages:
        folder.delete_text(name)
    return True
