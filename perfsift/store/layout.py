"""The store's format: where files are, what they are called and which columns they have. See docs/store.md."""

import hashlib
import os
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from perfsift.errors import StoreError
from perfsift.units import parse_time

FORMAT = 1
PART_BINS = 288  # bounds the memory that writing one file's series takes
_ROW_GROUP_ROWS = 2048  # a shard of a scan reads whole row groups
_NAMES = "[0-9]*-*-*.parquet"
_VERSION_KEY = b"perfsift.format"

Kind = Literal["totals", "stacks", "series"]
Hashes = NDArray[np.uint64]

TIME = pa.timestamp("ms", "UTC")  # Parquet has no coarser unit; every value is a whole second
_SOURCE = [("revision", pa.string()), ("labels", pa.map_(pa.string(), pa.string())), ("period_ns", pa.int64())]
SCHEMAS: dict[Kind, pa.Schema] = {
    "totals": pa.schema(
        [
            ("time", TIME),
            ("samples", pa.int64()),
            *_SOURCE,
            ("digest", pa.uint64()),
            ("part", pa.string()),
            ("bin_seconds", pa.int32()),
        ]
    ),
    "stacks": pa.schema(
        [
            ("stack_id", pa.uint64()),
            ("frames", pa.list_(pa.string())),
            *_SOURCE,
            ("samples", pa.int64()),
            ("times", pa.list_(TIME)),
            ("counts", pa.list_(pa.int64())),
        ]
    ),
    "series": pa.schema(
        [
            ("subroutine_id", pa.uint64()),
            ("caller_id", pa.uint64()),
            ("subroutine", pa.string()),
            ("caller", pa.string()),
            ("start", TIME),
            ("bin_seconds", pa.int32()),
            ("inclusive", pa.list_(pa.int64())),
            ("own", pa.list_(pa.int64())),
        ]
    ),
}


def hashes(texts: Iterable[str]) -> Hashes:
    """The ids of frames and stacks: the first 8 bytes of BLAKE2b, little-endian."""
    digests = b"".join(hashlib.blake2b(text.encode(), digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<u8")


def file_name(first: int, last: int, digest: str) -> str:
    return f"{_stamp(first)}-{_stamp(last)}-{digest}"


def _stamp(time: int) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y%m%dT%H%M%S")


def service_names(root: Path) -> list[str]:
    folders = _listed(root / "services", "[!.]*")
    return sorted(unquote(folder.name) for folder in folders if _listed(folder / "totals", "*.parquet"))


def _listed(folder: Path, pattern: str) -> list[Path]:
    """`glob` takes a folder that it may not read for an empty one."""
    try:
        return sorted(path for path in folder.iterdir() if fnmatchcase(path.name, pattern))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise StoreError(
            f"cannot read this folder ({error.strerror})", "Check its permissions.", str(folder)
        ) from error


@dataclass(frozen=True)
class ServiceFiles:
    """One service's folder."""

    root: Path
    service: str

    @property
    def folder(self) -> Path:
        # A leading dot is quoted too, so that no name is `..` or hidden.
        return self.root / "services" / re.sub(r"^\.", "%2E", quote(self.service, safe=""))

    def path(self, kind: Kind, name: str) -> Path:
        return self.folder / kind / f"{name}.parquet"

    def totals(self, start: int | None = None, end: int | None = None) -> list[Path]:
        """The files of totals that may have times from `start` up to, but without, `end`."""
        low, high = "" if start is None else _stamp(max(start, 0)), "~" if end is None else _stamp(max(end, 0))
        named = ((path, path.name.split("-")) for path in _listed(self.folder / "totals", _NAMES))
        return [path for path, (first, last, *_) in named if last >= low and first < high]

    def extent(self) -> tuple[int, int] | None:
        stamps = sorted(stamp for path in self.totals() for stamp in path.name.split("-")[:2])
        return (parse_time(stamps[0]), parse_time(stamps[-1])) if stamps else None

    def write(self, kind: Kind, name: str, table: pa.Table) -> None:
        """The file appears whole or not at all, and has reached the disk when this returns."""
        path = self.path(kind, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        table = table.cast(SCHEMAS[kind]).replace_schema_metadata({_VERSION_KEY: str(FORMAT)})
        lists = [f"{column}.list.element" for column in ("times", "counts", "inclusive", "own")]
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as scratch:
            draft = Path(scratch, "draft")
            pq.write_table(
                table,
                draft,
                compression="zstd",
                row_group_size=_ROW_GROUP_ROWS,
                use_dictionary=["frames.list.element", "revision", "part"],
                column_encoding=dict.fromkeys(lists, "DELTA_BINARY_PACKED"),
            )
            _sync(draft)
            draft.replace(path)
        _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def open_file(path: Path) -> pq.ParquetFile:
    """A file of the store, refused if it is damaged or of another format."""
    try:
        file = pq.ParquetFile(path, read_dictionary=["frames.list.element"] if path.parent.name == "stacks" else None)
    except (OSError, pa.ArrowException) as error:
        raise damaged(path, error) from error
    check_format((file.schema_arrow.metadata or {}).get(_VERSION_KEY, b"").decode(), path)
    return file


def damaged(path: Path, error: Exception) -> StoreError:
    reason = str(error).splitlines()[0].rstrip(".")
    return StoreError(f"cannot read this file of the store ({reason})", "Restore it from a backup.", str(path))


def check_format(version: str, place: Path) -> None:
    if not version.isdecimal():
        raise StoreError("this is not a file of a perfsift store", "Move it out of the store.", str(place))
    if int(version) > FORMAT:
        cause = f"this store has format {version}, and this perfsift knows formats up to {FORMAT}"
        raise StoreError(cause, "Upgrade perfsift.", str(place))
