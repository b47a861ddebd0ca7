"""A backup is a folder with the layout of a local store, and a list of its files with their SHA-256, written last."""

import hashlib
import logging
import re
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from perfsift.core.errors import InputError, StoreError
from perfsift.state import State, identity
from perfsift.state.copying import check_empty, copy_state
from perfsift.store import Store
from perfsift.store.copying import INBOX, copy_files, data_files
from perfsift.store.folders import SUFFIX, Folder, check_format
from perfsift.store.migration import MARKER
from perfsift.store.parity import mended
from perfsift.store.samples import STATE_ID

CHECKSUMS = "SHA256SUMS"  # as `sha256sum --check` reads it
_STATE = "state.sqlite"
_OF_THE_STATE = (MARKER, STATE_ID, _STATE)
_LINE = re.compile(r"([0-9a-f]{64})  ((?:(?!\.\.?/)[^/]+/)*[^/]+)")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Copied:
    files: int
    bytes: int


def back_up(store: Store, target: Path, on_service: Callable[[str], None] = lambda _: None) -> Copied:
    """Copies the state as of one moment, and then the samples, so that no regression is without its samples."""
    _check_target(store, target)
    folder, checksums = Folder(str(target.absolute())), dict[str, str]()

    def keep(path: str, content: bytes) -> None:
        if path.endswith(SUFFIX) and (whole := mended(content)):
            log.warning("%s/%s is damaged. Its copy is mended; run `perfsift verify --repair`", store.folder, path)
            content = whole
        folder.write_bytes(path, content)
        checksums[path] = hashlib.sha256(content).hexdigest()

    (copy := Store(target)).create()
    with State(store).database.snapshot() as connection:
        if connection:
            copy_state(connection, State(copy).database, str(target))
    for service in copy_files(store, keep):
        on_service(service)
    with folder.explaining_failures("write"):
        shutil.rmtree(target / "locks", ignore_errors=True)
        checksums |= {name: _checksum(target / name) for name in _OF_THE_STATE if (target / name).exists()}
    folder.write_text(CHECKSUMS, "".join(f"{checksums[path]}  {path}\n" for path in sorted(checksums)))
    return Copied(len(checksums), sum(folder.sizes().values()))


def _check_target(store: Store, target: Path) -> None:
    if not store.exists():
        raise InputError("there is no store to back up", "Name the settings with --config.", str(store.folder))
    if target.resolve().is_relative_to(store.root.resolve()):
        raise InputError("this is inside the store", "Name a folder on another disk.", str(target))
    with Folder(str(target.absolute())).explaining_failures("read"):
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            remedy = f"Name a new folder, such as {target.with_name(target.name + time.strftime('-%Y-%m-%d'))}."
            raise InputError("this is not an empty folder, and no backup overwrites another", remedy, str(target))


def listed_files(backup: Path) -> dict[str, str]:
    """Returns the checksum of each of a backup's files."""
    if (text := Folder(str(backup.absolute())).read_text(CHECKSUMS)) is None:
        cause = f"this has no {CHECKSUMS}, so it is no backup, or one that was cut short"
        raise InputError(cause, "Name a folder that `perfsift backup` has finished.", str(backup))
    lines = [_LINE.fullmatch(line) for line in text.splitlines()]
    listed = {line[2]: line[1] for line in lines if line}
    present = Folder(str(backup.absolute())).sizes()
    unlisted = [path for path in present if path.endswith((SUFFIX, _STATE)) and path not in listed]
    if not all(lines) or MARKER not in listed or [path for path in unlisted if not Path(path).name.startswith(".")]:
        raise StoreError("this does not list the backup's files", "Use another backup.", str(backup / CHECKSUMS))
    return listed


def damaged_files(backup: Path, listed: dict[str, str]) -> list[str]:
    """Returns those that are missing, or have changed beyond what their parity mends."""
    folder = Folder(str(backup.absolute()))
    return [path for path, checksum in listed.items() if _sound_content(folder, path, checksum) is None]


def restore(store: Store, backup: Path, only_state: bool = False) -> Copied:
    """Fills an empty store, or with `only_state` an empty state. One that is cut short can be run again."""
    listed, folder, state = listed_files(backup), Folder(str(backup.absolute())), State(store)
    if only_state:
        listed = {path: listed[path] for path in _OF_THE_STATE if path in listed}
    if damaged := damaged_files(backup, listed):
        cause = f"{len(damaged):,} of the backup's files, such as this, are missing or damaged, so nothing is restored"
        raise StoreError(cause, "Use another backup.", str(backup / damaged[0]))
    check_format((folder.read_text(MARKER) or "").strip(), backup)
    id, place = (folder.read_text(STATE_ID) or "").strip(), str(store.database or store.root / _STATE)
    if only_state:
        _check_same_store(store, id, backup)
    elif set(data_files(store)) - listed.keys():
        remedy = "Name a new `store` in the settings, or restore a lost state alone with --only-state."
        raise StoreError("this store has data already, and is left as it is", remedy, str(store.folder))
    store.create()
    check_empty(state.database, place)
    if id:
        identity.record(store, id)  # until the state follows, commands say that it is missing
    size = 0
    for path in sorted(listed.keys() - _OF_THE_STATE, key=lambda path: ("/totals/" in path, path)):
        if (content := _sound_content(folder, path, listed[path])) is None:
            raise StoreError("this file has just changed", "Run the command again.", str(backup / path))
        (store.local if path.startswith(f"{INBOX}/") else store.folder).write_bytes(path, content)
        size += len(content)
    if _STATE in listed:
        size += _restore_state(backup, state, place)
    return Copied(len(listed), size)


def _check_same_store(store: Store, id: str, backup: Path) -> None:
    if not id:
        raise InputError("this backup has no state, as nothing had been scanned", "Use a later one.", str(backup))
    if (store.folder.read_text(STATE_ID) or id).strip() != id:
        raise InputError("this is a backup of another store", "Check the folder and the settings.", str(backup))


def _restore_state(backup: Path, state: State, place: str) -> int:
    """Opens a copy, as SQLite writes beside a file that it reads. Returns the file's size."""
    with TemporaryDirectory(prefix="perfsift-") as temporary:
        with Folder(temporary).explaining_failures("write"):
            for name in _OF_THE_STATE:
                shutil.copyfile(backup / name, Path(temporary, name))
        with State(Store(Path(temporary))).database.snapshot() as connection:
            assert connection
            copy_state(connection, state.database, place)
    return (backup / _STATE).stat().st_size


def _sound_content(folder: Folder, path: str, checksum: str) -> bytes | None:
    content = folder.read_bytes(path)
    if content is not None and hashlib.sha256(content).hexdigest() != checksum:
        content = mended(content)
    return content if content is not None and hashlib.sha256(content).hexdigest() == checksum else None


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
