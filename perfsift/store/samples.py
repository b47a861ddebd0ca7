"""The store of samples, as those who fill it and export from it see it."""

import fcntl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from perfsift.config import Config
from perfsift.config.storage import S3_SCHEME
from perfsift.errors import InputError, StoreError
from perfsift.model import Deploy, Profile, Stack
from perfsift.store import queries
from perfsift.store.folders import Folder
from perfsift.store.layout import FORMAT, ServiceFiles, check_format, service_names
from perfsift.store.writing import Written, write_batch
from perfsift.units import END_OF_TIME

_LONGEST_FOLDER_NAME = 255


@dataclass(frozen=True)
class Store:
    root: Path  # on this machine: the state and the locks, and the samples too unless they are in a bucket
    bucket: Folder | None = None

    def __post_init__(self) -> None:
        with self.explaining_failures("read"):
            if self.root.exists() and not self.root.is_dir():
                raise StoreError(
                    "the store is a folder, and this is a file", "Set `store` to a folder.", str(self.root)
                )
            if (marker := self.root / "format").exists():
                check_format(marker.read_text(errors="replace").strip() or str(FORMAT), marker)

    @classmethod
    def of(cls, config: Config) -> Self:
        if isinstance(config.store, Path):
            return cls(config.store)
        return cls(config.s3.state, Folder(config.store.removeprefix(S3_SCHEME), config.s3))

    @property
    def folder(self) -> Folder:
        """Where the files that never change are."""
        return self.bucket or Folder(str(self.root.absolute()))

    def files(self, service: str) -> ServiceFiles:
        files = ServiceFiles(self.root, service)
        if len(files.folder.name) > _LONGEST_FOLDER_NAME:
            raise InputError("the service's name is too long for a folder", "Choose a shorter one.", service[:40])
        return files

    def services(self) -> list[str]:
        """The services that have samples."""
        return service_names(self.root)

    def write(self, service: str, profiles: Sequence[Profile], bin_seconds: int) -> Written:
        """Stores all of the profiles or none. Samples that were stored before are counted once."""
        for profile in profiles:
            if len(profile.times) and not 0 <= profile.times.min() <= profile.times.max() < END_OF_TIME:
                raise InputError(
                    "a sample's time is before 1970 or after 9999", "Check the unit of the times.", service
                )
        files = self.files(service)
        with self.explaining_failures("write"), self.locked(service, "write"):
            return write_batch(files, profiles, bin_seconds)

    def merged(self, service: str, start: int | None = None, end: int | None = None) -> dict[Stack, int]:
        """Each stack's samples from `start` up to, but without, `end`."""
        files, start, end = self.files(service), start or 0, END_OF_TIME if end is None else end
        parts = queries.parts(files.totals(start, end), start, end)
        return queries.merged_stacks([files.path("stacks", part) for part in parts], start, end)

    def deploys(self, service: str, bin_seconds: int) -> list[Deploy]:
        """The deploys that the samples' revision labels show."""
        return queries.deploys(self.files(service).totals(), bin_seconds)

    def extent(self, service: str) -> tuple[int, int] | None:
        """The times of the first and the last sample."""
        return self.files(service).extent()

    def create(self) -> None:
        with self.explaining_failures("write"):
            self.root.mkdir(parents=True, exist_ok=True)
            if not (marker := self.root / "format").exists():
                marker.write_text(f"{FORMAT}\n")

    @contextmanager
    def locked(self, service: str | None, purpose: str) -> Iterator[None]:
        """Waits until no other process holds this lock. The system releases it when its holder dies."""
        folder = self.root if service is None else self.files(service).folder
        with self.explaining_failures("write"):
            self.create()
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / f".{purpose}.lock").open("a")
        with lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    @contextmanager
    def explaining_failures(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "Check the folder's permissions and free space, or set `store` to another."
            raise StoreError(
                f"cannot {action} the store ({error.strerror or error})", remedy, str(self.root)
            ) from error
