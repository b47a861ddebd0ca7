"""The few things that the store does with files, on this machine and on S3. Failures are `OSError`s."""

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import IO, Any, Protocol

import pyarrow as pa

from perfsift.config.storage import S3
from perfsift.core.durable import DRAFT_PREFIX, creating, make_folder

DRAFTS = f"{DRAFT_PREFIX}*"  # what a killed writer leaves behind
S3_ATTEMPTS, S3_CONNECT_SECONDS, S3_SILENCE_SECONDS = 4, 5, 60
_LEAST_FREE = 1 << 16  # bytes: SQLite needs half of this even to read


class Disk(Protocol):
    def names(self, folder: str) -> list[str]:
        """A folder that does not exist is empty."""

    def ages(self, folder: str, pattern: str) -> dict[str, float]:
        """When each file was written."""

    def sizes(self, folder: str, skipped: Collection[str]) -> dict[str, int]:
        """The files at any depth, by their paths within the folder, without those of its entries that are `skipped`."""

    def open(self, path: str) -> pa.NativeFile: ...

    def creating(self, path: str) -> AbstractContextManager[IO[bytes]]:
        """A local file to fill. Unless that fails, it then appears at `path`, whole and safe from a crash."""

    def move(self, path: str, target: str) -> None: ...

    def delete(self, path: str) -> None: ...


class LocalDisk:
    def names(self, folder: str) -> list[str]:
        try:
            return os.listdir(folder)  # noqa: PTH208 (a Path for each name would take ten times as long)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def ages(self, folder: str, pattern: str) -> dict[str, float]:
        ages = {}
        for name in self.names(folder):
            if fnmatchcase(name, pattern):
                with suppress(FileNotFoundError):
                    ages[name] = Path(folder, name).stat().st_mtime
        return ages

    def sizes(self, folder: str, skipped: Collection[str]) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for name in set(self.names(folder)).difference(skipped, ["lost+found"]):
            with suppress(FileNotFoundError):
                if stat.S_ISDIR((facts := Path(folder, name).stat()).st_mode):
                    sizes |= {f"{name}/{path}": size for path, size in self.sizes(f"{folder}/{name}", ()).items()}
                else:
                    sizes[name] = facts.st_size
        return sizes

    def open(self, path: str) -> pa.NativeFile:
        return pa.OSFile(path)

    def creating(self, path: str) -> AbstractContextManager[IO[bytes]]:
        return creating(Path(path))

    def move(self, path: str, target: str) -> None:
        make_folder(Path(target).parent)
        with suppress(FileNotFoundError):
            with suppress(PermissionError):  # another user's file keeps its age
                os.utime(path)
            Path(path).replace(target)

    def delete(self, path: str) -> None:
        Path(path).unlink(missing_ok=True)


def free_bytes(path: Path) -> int:
    """Returns what this user may still write on the disk of a path, which need not exist yet."""
    disk = os.statvfs(next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists()))
    if not disk.f_blocks:  # a file system that states no size
        return sys.maxsize
    return (disk.f_bavail if os.geteuid() else disk.f_bfree) * disk.f_frsize


def is_full(path: Path) -> bool:
    return free_bytes(path) < _LEAST_FREE


def s3_address(settings: S3) -> tuple[str, str | None]:
    """Returns the region and the endpoint. Call it before an AWS library loads."""
    # Unless told not to, those ask the cloud's metadata address for a region and for keys.
    os.environ["AWS_EC2_METADATA_DISABLED"] = "false" if settings.instance_role else "true"
    region = settings.region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    return region or "us-east-1", settings.endpoint or os.environ.get("AWS_ENDPOINT_URL")


@dataclass(frozen=True)
class Bucket:
    files: Any

    @staticmethod
    @cache
    def of(settings: S3) -> "Bucket":
        region, endpoint = s3_address(settings)
        from pyarrow import fs

        return Bucket(
            fs.S3FileSystem(
                region=region,
                endpoint_override=endpoint,
                connect_timeout=S3_CONNECT_SECONDS,
                request_timeout=S3_SILENCE_SECONDS,
                retry_strategy=fs.AwsStandardS3RetryStrategy(S3_ATTEMPTS),
                allow_delayed_open=True,  # a small file is one request
            )
        )

    def names(self, folder: str) -> list[str]:
        return [entry.base_name for entry in self._entries(folder)]

    def ages(self, folder: str, pattern: str) -> dict[str, float]:
        files = (entry for entry in self._entries(folder) if entry.is_file and fnmatchcase(entry.base_name, pattern))
        return {file.base_name: file.mtime_ns / 1e9 for file in files}

    def sizes(self, folder: str, skipped: Collection[str]) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for top in (entry for entry in self._entries(folder) if entry.base_name not in skipped):
            files = [top] if top.is_file else [entry for entry in self._entries(top.path, True) if entry.is_file]
            sizes |= {file.path.removeprefix(f"{folder}/"): file.size for file in files}
        return sizes

    def open(self, path: str) -> pa.NativeFile:
        return self.files.open_input_file(path)

    @contextmanager
    def creating(self, path: str) -> Iterator[IO[bytes]]:
        # Arrow cannot abandon an upload: closing it publishes what it has. So only a finished file is sent.
        with tempfile.TemporaryFile() as draft:  # it has no name, so a killed writer leaves nothing
            yield draft
            draft.seek(0)
            with self.files.open_output_stream(path, compression=None) as upload:
                shutil.copyfileobj(draft, upload)

    def move(self, path: str, target: str) -> None:
        if self.files.get_file_info(path).is_file:
            self.files.move(path, target)

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self.files.delete_file(path)

    def _entries(self, folder: str, recursive: bool = False) -> list[Any]:
        from pyarrow import fs

        return list(self.files.get_file_info(fs.FileSelector(folder, allow_not_found=True, recursive=recursive)))
