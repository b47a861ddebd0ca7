"""A folder of Parquet files that never change and carry the format's version, on this machine or on S3."""

import errno
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, Self, TypeVar
from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.config.storage import S3, S3_SCHEME
from perfsift.core.errors import InputError, StoreError
from perfsift.store.disks import Bucket, Disk, LocalDisk
from perfsift.store.parity import add_parity, mended

T = TypeVar("T")

FORMAT = 2
SUFFIX = ".parquet"
_VERSION_KEY = b"perfsift.format"
_LONGEST_NAME = 255
FULL_DISK = "Make some free space. With a shorter `retention` in the settings, `perfsift compact` does that."


class UnreadableFileError(StoreError):
    """A file is missing or damaged, or the way to it failed. `Folder.is_damaged` tells which."""


@dataclass(frozen=True)
class Folder:
    """It need not exist. Files are named without their suffix. Every failure is a `StoreError`."""

    path: str  # absolute, or a bucket and a prefix
    s3: S3 | None = None

    def __str__(self) -> str:
        return f"{S3_SCHEME}{self.path}" if self.s3 else self.path

    def __truediv__(self, name: str) -> Self:
        """A folder inside. Any text may name it: a leading dot is quoted too, so that none is `..` or hidden."""
        quoted = re.sub(r"^\.", "%2E", quote(name, safe="", errors="surrogateescape"))
        if not 0 < len(quoted) <= _LONGEST_NAME:
            raise InputError("the name is empty, or too long for a folder", "Choose another.", name[:40])
        return replace(self, path=f"{self.path}/{quoted}")

    @property
    def disk(self) -> Disk:
        return Bucket.of(self.s3) if self.s3 else LocalDisk()

    def place(self, name: str) -> str:
        """A file, as messages name it."""
        return f"{self}/{name}{SUFFIX}"

    def folders(self) -> list[str]:
        return sorted(unquote(name, errors="surrogateescape") for name in self._listed("[!.]*"))

    def names(self, pattern: str = "*") -> list[str]:
        """The Parquet files, in order."""
        return sorted(name.removesuffix(SUFFIX) for name in self._listed(pattern + SUFFIX))

    def write(self, name: str, tables: pa.Table | Iterable[pa.Table], rows: int | None = None, **options: Any) -> None:
        """The file appears whole or not at all, and is safe from a crash when this returns.

        A row group has at most `rows`. The `options` are those of `pyarrow.parquet.ParquetWriter`.
        """
        pieces = iter([tables] if isinstance(tables, pa.Table) else tables)
        table = next(pieces)
        schema = table.schema.with_metadata((table.schema.metadata or {}) | {_VERSION_KEY: str(FORMAT)})
        options = {"compression": "zstd", "write_page_checksum": True} | options
        with self.explaining_failures("write"), self.disk.creating(self._file(name)) as draft:
            with pq.ParquetWriter(draft, schema, **options) as writer:
                while table is not None:
                    writer.write_table(table, rows)
                    table = next(pieces, None)
            add_parity(draft)

    def read(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        return self.using(name, lambda file: file.read(columns, use_threads=False))

    def using(self, name: str, read: Callable[[pq.ParquetFile], T], columns: Collection[str] = (), **options: Any) -> T:
        """What `read` makes of the open file, which must have the `columns`. The `options` are `ParquetFile`'s."""
        try:
            with self.disk.open(self._file(name)) as source:
                file = pq.ParquetFile(source, **{"page_checksum_verification": True} | options)
                _check(file, columns, self.place(name))
                return read(file)
        except (OSError, pa.ArrowException, UnicodeError) as error:
            if isinstance(error, MemoryError):
                raise
            cause = f"cannot read this file of the store ({_reason(error)})"
            remedy = "Check that it can be reached; if it is damaged, restore it from a backup."
            raise UnreadableFileError(cause, remedy, self.place(name)) from error

    def is_damaged(self, name: str, columns: Collection[str] = ()) -> bool:
        """Whether the file is missing or its bytes are wrong. A failure to get at them is an error instead."""
        with self.explaining_failures("read"):
            try:
                with self.disk.open(self._file(name)) as source:
                    content = source.read_buffer()
            except FileNotFoundError:
                return True
        try:
            file = pq.ParquetFile(content, page_checksum_verification=True)
            _check(file, columns, self.place(name))
            return bool(sum(map(len, file.iter_batches(1024))) != file.metadata.num_rows)
        except (OSError, pa.ArrowException, UnicodeError) as error:
            if isinstance(error, MemoryError):
                raise
            return True

    def mended(self, name: str) -> bytes | None:
        """What a damaged file held, if its parity can tell."""
        return mended(self.read_bytes(name + SUFFIX) or b"")

    def mend(self, name: str) -> bool:
        """Puts a damaged file right by its parity, and returns whether it could."""
        if content := self.mended(name):
            self.write_bytes(name + SUFFIX, content)
        return bool(content)

    def move(self, name: str, target: "Folder") -> None:
        """Nothing happens if the file is not there. Its age begins again."""
        with self.explaining_failures("write"):
            self.disk.move(self._file(name), target._file(name))

    def delete(self, name: str) -> None:
        self.delete_text(name + SUFFIX)

    def read_text(self, file: str) -> str | None:
        """A small file of another kind, by its whole name."""
        return None if (content := self.read_bytes(file)) is None else str(content, errors="replace")

    def read_bytes(self, file: str) -> bytes | None:
        with self.explaining_failures("read"):
            try:
                with self.disk.open(f"{self.path}/{file}") as source:
                    return bytes(source.read())
            except (FileNotFoundError, NotADirectoryError):
                return None

    def write_text(self, file: str, text: str) -> None:
        self.write_bytes(file, text.encode())

    def write_bytes(self, file: str, content: bytes) -> None:
        with self.explaining_failures("write"), self.disk.creating(f"{self.path}/{file}") as draft:
            draft.write(content)

    def delete_text(self, file: str) -> None:
        with self.explaining_failures("write"):
            self.disk.delete(f"{self.path}/{file}")

    def ages(self, pattern: str = "*") -> dict[str, float]:
        """When the files of any kind were written, or moved here, by their whole names."""
        with self.explaining_failures("read"):
            return self.disk.ages(self.path, pattern)

    def sizes(self, skipped: Collection[str] = ()) -> dict[str, int]:
        """The bytes of each file at any depth, by its path from here, but for the entries that are `skipped`."""
        with self.explaining_failures("read"):
            return self.disk.sizes(self.path, skipped)

    def delete_older(self, time: float, pattern: str = "*") -> None:
        for file, written in self.ages(pattern).items():
            if written < time:
                self.delete_text(file)

    @contextmanager
    def explaining_failures(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self.s3:
                remedy = (
                    "Check that the bucket exists, the `s3` settings, and AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
                )
            elif error.errno in (errno.ENOSPC, errno.EDQUOT):
                remedy = FULL_DISK
            else:
                remedy = "Check the folder's permissions and free space, or set `store` to another."
            raise StoreError(f"cannot {action} the store ({_reason(error)})", remedy, str(self)) from error

    def _listed(self, pattern: str) -> list[str]:
        with self.explaining_failures("read"):
            return [name for name in self.disk.names(self.path) if fnmatchcase(name, pattern)]

    def _file(self, name: str) -> str:
        return f"{self.path}/{name}{SUFFIX}"


def _check(file: pq.ParquetFile, columns: Collection[str], place: str) -> None:
    """Pages have checksums, but the footer has none."""
    if not (version := (file.metadata.metadata or {}).get(_VERSION_KEY, b"")).isdigit():
        raise pa.ArrowInvalid("it has no format version")
    check_format(version.decode(), place)
    if missing := set(columns).difference(file.schema_arrow.names):
        raise pa.ArrowInvalid(f"it has no column {min(missing)}")


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return str(error).strip().partition("\n")[0].rstrip(".")


def check_format(version: str, place: object) -> None:
    if not version.isdecimal():
        raise StoreError("this is not a file of a perfsift store", "Move it out of the store.", str(place))
    if int(version) > FORMAT:
        cause = f"this store has format {version}, and this perfsift knows formats up to {FORMAT}"
        raise StoreError(cause, "Upgrade perfsift.", str(place))
