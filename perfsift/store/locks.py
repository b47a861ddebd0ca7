"""Locks between the processes of one machine, and between the machines that share a bucket."""

import fcntl
import logging
import random
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Self

from perfsift.core.errors import StoreError
from perfsift.store.folders import Folder

log = logging.getLogger(__name__)

_RENEWALS = 8  # within the life of a lease
_PATIENCE_SECONDS = 5  # until it says that it is waiting


class LostLeaseError(StoreError):
    """A lock's holder was silent for too long. It must write nothing more, and begin again."""

    @classmethod
    def of(cls, lock: str, place: str) -> Self:
        cause = f"this process lost the lock `{lock}` while it was suspended or cut off, and has stopped"
        return cls(cause, "No harm is done. Run it again.", place)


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
def leased(folder: Folder, holder: str, wait: bool, lease: float) -> Iterator[bool]:
    """Each machine writes a file of its own and then looks for others. Of two that come at once, one sees the other."""
    began, has_said = time.monotonic(), False
    while not _claim(folder, holder, lease):
        if not wait:
            yield False
            return
        if not has_said and (has_said := time.monotonic() - began > _PATIENCE_SECONDS):
            log.warning("waiting for the machine that holds %s; if it died, for %d s at most", folder, lease)
        time.sleep(random.uniform(0.05, 1))
    try:
        with renewing(lease, lambda: folder.write_text(holder, "")):
            yield True
    finally:
        with suppress(StoreError):  # it lapses
            folder.delete_text(holder)


@contextmanager
def renewing(lease: float, renew: Callable[[], None]) -> Iterator[None]:
    """Calls `renew` from another thread, often enough that a few calls may fail."""
    done = threading.Event()

    def keep_renewing() -> None:
        while not done.wait(lease / _RENEWALS):
            with suppress(StoreError):
                renew()

    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()


def _claim(folder: Folder, holder: str, lease: float) -> bool:
    folder.write_text(holder, "")
    ages = folder.ages()  # all by the bucket's clock, so the machines' own may be wrong
    now = ages.pop(holder, None)
    if now is None or any(written > now - lease for written in ages.values()):
        folder.delete_text(holder)
        return False
    for name in ages:
        folder.delete_text(name)
    return True
