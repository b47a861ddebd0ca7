"""Pushed batches that are safe on the disk, and not yet in Parquet.

Writing Parquet for each push would be slow and leave countless small files. So a push is acknowledged from here, and
any process may move thousands into the store at once. A move that is cut short is made again, and counts once.
"""

import logging
import os
import struct
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from perfsift.config import Config
from perfsift.core.batches import write_batch
from perfsift.core.calls import StackTable
from perfsift.core.durable import write_durably
from perfsift.core.errors import InputError, PerfsiftError
from perfsift.core.model import Profile, by_type
from perfsift.core.units import HOUR
from perfsift.store.disks import DRAFTS
from perfsift.store.folders import Folder
from perfsift.store.inbox_entries import read_entry
from perfsift.store.samples import STATE_ID, Store

if TYPE_CHECKING:
    from perfsift.store.postgres import Postgres

_FRAMES_AT_ONCE = 24_000_000  # bounds the memory of a move
_PROFILES_IN_A_FILE = 100
_SUFFIX = ".batches"
_LENGTH = struct.Struct("<I")

log = logging.getLogger(__name__)

Services = dict[str, list[Profile]]


class Inbox:
    """Each file holds the batches that arrived together, each after its length."""

    def __init__(self, store: Store) -> None:
        self.store = store

    @property
    def folder(self) -> Path:
        return self.store.root / "inbox"

    def add(self, batches: Sequence[bytes]) -> None:
        """They are on the disk when this returns."""
        data = b"".join(_LENGTH.pack(len(batch)) + batch for batch in batches)
        self.write(self.folder / f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}{_SUFFIX}", data)

    def write(self, path: Path, data: bytes) -> None:
        with self.store.explaining_failures("write"):
            write_durably(path, data)

    def read(self, path: Path) -> bytes:
        """Returns nothing if another process has moved it."""
        with self.store.explaining_failures("read"), suppress(FileNotFoundError):
            return path.read_bytes()
        return b""

    def remove(self, paths: list[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)

    def waiting(self) -> list[Path]:
        """Oldest first."""
        with self.store.explaining_failures("read"), suppress(FileNotFoundError):
            return sorted(path for path in self.folder.iterdir() if path.suffix == _SUFFIX)
        return []

    def size(self) -> int:
        size = 0
        with self.store.explaining_failures("read"), suppress(FileNotFoundError), os.scandir(self.folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    size += entry.stat().st_size if entry.name.endswith(_SUFFIX) else 0
        return size


class SharedInbox(Inbox):
    """A table in the database that servers share, so that a push outlives the server that took it.

    A row has the name and the content that a file would. The state makes the table with its own.
    """

    TABLE = "CREATE TABLE inbox (name text PRIMARY KEY, data bytea NOT NULL)"

    def __init__(self, store: Store, database: "Postgres") -> None:
        super().__init__(store)
        self._run = database.run

    def waiting(self) -> list[Path]:
        """Settings that name the wrong `store` find nothing, and so take no pushes away."""
        id = (self.store.folder.read_text(STATE_ID) or "").strip()
        if not self._run("SELECT 1 WHERE to_regclass('inbox') IS NOT NULL"):
            return []
        rows = self._run("SELECT name FROM inbox, identity WHERE id = %s ORDER BY name", id)
        return [self.folder / name for (name,) in rows]

    def size(self) -> int:
        return int(self._run("SELECT coalesce(sum(length(data)), 0) FROM inbox")[0][0])

    def write(self, path: Path, data: bytes) -> None:
        self._run("INSERT INTO inbox VALUES (%s, %s)", path.name, data)

    def read(self, path: Path) -> bytes:
        return b"".join(data for (data,) in self._run("SELECT data FROM inbox WHERE name = %s", path.name))

    def remove(self, paths: list[Path]) -> None:
        self._run("DELETE FROM inbox WHERE name = ANY(%s)", [path.name for path in paths])


def inboxes(store: Store) -> list[Inbox]:
    """Returns the inbox that takes pushes, and then this machine's own if that is another: it may hold older ones."""
    return [SharedInbox(store, store.database), Inbox(store)] if store.database else [Inbox(store)]


def take_in(config: Config) -> None:
    """Moves what waits now into the store. A service that cannot be written holds up no other."""
    for inbox in inboxes(Store.of(config)):
        _empty(inbox, config)


def _empty(inbox: Inbox, config: Config) -> None:
    store, failures = inbox.store, dict[str, PerfsiftError]()
    if not (waiting := inbox.waiting()):
        return
    with store.locked(None, "inbox"), store.explaining_failures("write"):
        for paths, services in _loads(inbox, waiting):
            for name in sorted(services.keys() - failures.keys()):
                try:
                    for profiles in by_type(services[name]).values():
                        store.write(name, profiles, config.service(name).bin, tidy=not config.server.schedule)
                except PerfsiftError as error:
                    failures[name] = error
            left = [(name, profile) for name in services if name in failures for profile in services[name]]
            if left and services.keys() <= failures.keys():
                continue
            if left:
                _put_back(inbox, left)
            inbox.remove(paths)
        # A server that was killed may have left one, which was never acknowledged.
        Folder(str(inbox.folder)).delete_older(time.time() - HOUR, DRAFTS)
    if failures:
        raise next(iter(failures.values()))


def take_in_or_warn(config: Config) -> None:
    """For commands that only read, whose user may not be allowed to write."""
    try:
        take_in(config)
    except PerfsiftError as error:
        log.warning("the latest pushes still wait in the inbox, and are left out: %s", error)


def _loads(inbox: Inbox, waiting: Sequence[Path]) -> Iterator[tuple[list[Path], Services]]:
    """As much as may be held at once, with the files that it came from."""
    paths: list[Path] = []
    services: Services = defaultdict(list)
    frames = 0
    for path in waiting:
        for batch in _read(inbox.read(path), path):
            for name, profiles in batch.items():
                services[name] += profiles
                frames += sum(map(_size, profiles))
        paths.append(path)
        if frames >= _FRAMES_AT_ONCE or path == waiting[-1]:
            yield paths, services
            paths, services, frames = [], defaultdict(list), 0


def _size(profile: Profile) -> int:
    """Return a profile's memory, in frames of a stack."""
    stacks = StackTable.of(profile.stacks)
    return len(stacks.flat) + 16 * (len(stacks.frames) + len(profile.counts))


def _read(data: bytes, path: Path) -> Iterator[Services]:
    """The sound batches of a file. One with any damage is also kept under another name."""
    damage = ""
    for batch in batches_in(data, path):
        if isinstance(batch, str):
            damage = batch
        else:
            yield batch
    if damage:
        write_durably(aside := path.with_suffix(".damaged"), data)
        log.warning("%s is set aside, and some of its samples are lost: %s", aside, damage)


def batches_in(data: bytes, path: Path) -> Iterator[Services | str]:
    """Yields each batch of a file, or what is wrong with it."""
    at = 0
    while at < len(data):
        [length] = _LENGTH.unpack(data[at : at + _LENGTH.size].ljust(_LENGTH.size, b"\0"))
        start, at = at + _LENGTH.size, at + _LENGTH.size + length
        try:
            yield read_entry(data[start:at], str(path)).by_service()
        except InputError as error:
            yield error.cause
            at = at if length else len(data)


def _put_back(inbox: Inbox, profiles: Sequence[tuple[str, Profile]]) -> None:
    for start in range(0, len(profiles), _PROFILES_IN_A_FILE):
        inbox.add([write_batch([pair]) for pair in profiles[start : start + _PROFILES_IN_A_FILE]])
