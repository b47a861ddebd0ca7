"""Copies a store's files while others write and compact, so that the copy has each sample once."""

from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from perfsift.core.errors import StoreError
from perfsift.store.disks import DRAFTS
from perfsift.store.folders import SUFFIX, Folder
from perfsift.store.inbox import inboxes
from perfsift.store.manifest import MANIFEST
from perfsift.store.migration import MARKER
from perfsift.store.repair import uncommitted_totals
from perfsift.store.samples import STATE_ID, Store
from perfsift.store.usage import READINGS

INBOX, SERVICES = "inbox", "services"
# What is made again, or belongs to the state.
_NO_DATA: tuple[str, ...] = ("locks", "repositories", "cache", READINGS, MARKER, STATE_ID)
_NO_DATA += ("state.sqlite", "state.sqlite-wal", "state.sqlite-shm")
_ATTEMPTS = 10

Keep = Callable[[str, bytes], None]  # is given a file's path within the store, and its content


def data_files(store: Store) -> list[str]:
    """Returns the paths of the files that hold data, without those of the inbox and the state."""
    return _without_drafts(store.folder, (*_NO_DATA, INBOX))


def copy_files(store: Store, keep: Keep) -> Iterator[str]:
    """Gives `keep` every file, with all that was acknowledged before the call. Yields each service as it is done.

    The inbox comes first: a push that has left it by then is in its service's files, and one in both counts once.
    """
    with store.locked(None, "inbox"):
        for inbox in inboxes(store):
            for path in inbox.waiting():
                keep(f"{INBOX}/{path.name}", inbox.read(path))
        store.check_locks()
    for service in store.service_folders():
        _copy_service(store, service, keep)
        yield service
    _copy_the_rest(store, keep)


def _copy_service(store: Store, service: str, keep: Keep) -> None:
    """Compaction waits until it is done, and writers only while the files are listed."""
    prefix = len(store.folder.path) + 1
    for type in store.types(service):
        with store.changing(store.files(service, type), "compact") as files:
            with store.changing(files, "write"):
                unwanted = {f"totals/{name}{SUFFIX}" for name in uncommitted_totals(files)}
                paths = set(_without_drafts(files.folder, ("retired", "types", MANIFEST))) - unwanted
                files.commit()  # raises if a lease was lost, and so the listing may not be of one moment
            for path in sorted(paths):
                # Another machine may have taken over the lease since, and have compacted.
                content = files.folder.read_bytes(path)
                if content is None and (content := files.retired.read_bytes(path)) is None:
                    raise StoreError("this file went away", "Make the backup again.", f"{files.folder}/{path}")
                keep(f"{files.folder.path[prefix:]}/{path}", content)


def _copy_the_rest(store: Store, keep: Keep) -> None:
    """Such as metrics, whose files are replaced without a lock. The newer of two then counts."""
    done: set[str] = set()
    for _ in range(_ATTEMPTS):
        wanted = set(_without_drafts(store.folder, (*_NO_DATA, INBOX, SERVICES)))
        for path in sorted(wanted - done):
            if (content := store.folder.read_bytes(path)) is not None:
                keep(path, content)
                done.add(path)
        if wanted <= done:
            return
    raise StoreError("files are replaced faster than they are copied", "Make the backup again.", str(store.folder))


def _without_drafts(folder: Folder, skipped: tuple[str, ...]) -> list[str]:
    return [path for path in folder.sizes(skipped) if not fnmatchcase(PurePosixPath(path).name, DRAFTS)]
