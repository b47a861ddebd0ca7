"""The store's format: where files are, what they are called and which columns they have. See docs/store.md."""

import hashlib
import secrets
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, Literal, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.core.model import Hashes, Ints
from perfsift.core.names import normal_frame
from perfsift.core.units import END_OF_TIME, parse_time
from perfsift.store.folders import Folder, UnreadableFileError
from perfsift.store.manifest import Fence, read_manifest

T = TypeVar("T")
Kind = Literal["totals", "samples", "stacks", "series"]

PART_KINDS: tuple[Kind, ...] = ("samples", "stacks", "series")
PART_BINS = 288  # a part lies within one window of this many bins, counted from 1970
_NAMES = f"{'[0-9]' * 8}T{'[0-9]' * 6}-{'[0-9]' * 8}T{'[0-9]' * 6}-*"

TIME = pa.timestamp("ms", "UTC")  # Parquet has no coarser unit; every value is a whole second
LINES = pa.list_(pa.struct({"subroutine_id": pa.uint64(), "line": pa.int32(), "samples": pa.int64()}))
_OF_THE_PART = {"bin_seconds": pa.int32(), "period_ns": pa.int64()}
SCHEMAS: dict[Kind, pa.Schema] = {
    "totals": pa.schema(
        {
            "time": TIME,
            "revision": pa.string(),
            "samples": pa.int64(),
            "first": TIME,
            "last": TIME,
            "entries": pa.int64(),
            "time_assumed": pa.bool_(),
            "part": pa.string(),
            "thinned": pa.bool_(),
            **_OF_THE_PART,
        }
    ),
    "samples": pa.schema(
        {
            "time": TIME,
            "source_id": pa.uint64(),
            "revision": pa.string(),
            "labels": pa.map_(pa.string(), pa.string()),
            "samples": pa.int64(),
            "stacks": pa.list_(pa.int32()),
            "counts": pa.list_(pa.int64()),
            "digests": pa.list_(pa.uint64()),
            "senders": pa.list_(pa.uint64()),
            "lines": LINES,
            "time_assumed": pa.bool_(),
            "thinned": pa.bool_(),
            **_OF_THE_PART,
        }
    ),
    "stacks": pa.schema(
        {
            "shared": pa.int32(),
            "added": pa.list_(pa.int32()),
            "names": pa.list_(pa.string()),
            "ids": pa.list_(pa.uint64()),
            "samples": pa.int64(),
            "number": pa.int32(),
            "start": TIME,
            "bins": pa.list_(pa.int32()),
            "counts": pa.list_(pa.int64()),
            **_OF_THE_PART,
        }
    ),
    "series": pa.schema(
        {
            "subroutine_id": pa.uint64(),
            "caller_id": pa.uint64(),
            "subroutine": pa.string(),
            "caller": pa.string(),
            "start": TIME,
            "inclusive": pa.list_(pa.int64()),
            "own": pa.list_(pa.int64()),
            **_OF_THE_PART,
        }
    ),
}

# How files are written is no part of the format: it only decides what can be read without the rest.
_GROUP_ROWS: dict[Kind, int | None] = {"totals": None, "samples": None, "stacks": None, "series": 2048}
_WITH_STATISTICS: dict[Kind, list[str]] = {
    "totals": ["time"],
    "samples": ["time"],
    "stacks": [],
    "series": ["subroutine_id"],
}
_REPETITIVE = ["labels.key_value.key", "labels.key_value.value", "source_id", "revision", "part"]
_REPETITIVE += ["senders.list.element", "counts.list.element", "shared", "start", "bin_seconds", "period_ns"]
_REPETITIVE += [f"lines.list.element.{name}" for name in ("subroutine_id", "line", "samples")]
_SMALL_STEPS = ["time", "first", "last", "number"]
_SMALL_STEPS += [f"{name}.list.element" for name in ("stacks", "inclusive", "own")]

_normal_frame = lru_cache(1 << 16)(normal_frame)  # each batch and each part has much the same frames as the last


def hashes(texts: Iterable[str | bytes]) -> Hashes:
    """The ids of frames, stacks and sources: BLAKE2b of 8 bytes, little-endian."""
    return np.frombuffer(b"".join(map(digest, texts)), "<u8")


def digest(text: str | bytes) -> bytes:
    return hashlib.blake2b(text.encode() if isinstance(text, str) else text, digest_size=8).digest()


def timestamps(times: Ints) -> pa.Array:
    return pa.array(times.astype(np.int64) * 1000, TIME)


def seconds(stamps: pa.Array | pa.ChunkedArray) -> Ints:
    milliseconds: Ints = stamps.cast(pa.int64()).to_numpy()
    return milliseconds // 1000


def new_name(first: int, last: int) -> str:
    """No name is ever used twice, so what was read under a name may be kept for good."""
    return f"{_stamp(first)}-{_stamp(last)}-{secrets.token_hex(8)}"


def times_in(name: str) -> tuple[int, int]:
    first, last, *_ = name.split("-")
    return parse_time(first), parse_time(last)


def _stamp(time: int) -> str:
    return datetime.fromtimestamp(min(max(time, 0), END_OF_TIME - 1), UTC).strftime("%Y%m%dT%H%M%S")


@dataclass(frozen=True)
class ServiceFiles:
    """The folder of one service's profiles of one type."""

    folder: Folder
    service: str
    roots: tuple[str, ...] = field(default=(), compare=False)  # the folders of its releases
    fence: Fence | None = field(default=None, compare=False)  # in a bucket, within `Store.changing`

    def normal_frame(self, frame: str) -> str:
        return _normal_frame(frame, self.roots)

    @property
    def retired(self) -> Folder:
        """Files that were replaced wait here for those who listed them before."""
        return self.folder / "retired"

    @property
    def damaged(self) -> Folder:
        return self.folder / "damaged"

    def names(self, kind: Kind, start: int = 0, end: int = END_OF_TIME) -> list[str]:
        """The files that may have times from `start` up to, but without, `end`."""
        if kind == "totals" and self.folder.s3 and (manifest := read_manifest(self.folder, self.folder.s3)[0]):
            return _overlapping(manifest.totals, start, end)
        return names_between(self.folder / kind, start, end)

    def commit(self, add: Collection[str] = (), remove: Collection[str] = ()) -> None:
        """In a bucket, makes files of totals count or cease to, unless a lock was lost. On a disk, being there does."""
        if self.folder.s3:
            assert self.fence, "only the holder of a lock may commit"
            self.fence.commit(add, remove)

    def extent(self) -> tuple[int, int] | None:
        if not (names := self.names("totals")):
            return None
        return times_in(names[0])[0], times_in(max(names, key=lambda name: name.split("-")[1]))[1]

    def write(self, kind: Kind, name: str, tables: Iterable[pa.Table], notes: dict[str, str] | None = None) -> None:
        schema = SCHEMAS[kind]
        (self.folder / kind).write(
            name,
            (table.select(schema.names).cast(schema).replace_schema_metadata(notes) for table in tables),
            _GROUP_ROWS[kind],
            use_dictionary=_REPETITIVE,
            column_encoding=dict.fromkeys(_SMALL_STEPS, "DELTA_BINARY_PACKED"),
            write_statistics=_WITH_STATISTICS[kind],
        )

    def read(self, kind: Kind, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        return self.using(kind, name, lambda file: file.read(columns, use_threads=False))

    def using(self, kind: Kind, name: str, read: Callable[[pq.ParquetFile], T]) -> T:
        """What `read` makes of the open file, even if that is retired meanwhile."""
        options: dict[str, Any] = {"columns": _required(kind)}
        try:
            return (self.folder / kind).using(name, read, **options)
        except UnreadableFileError:
            with suppress(UnreadableFileError):
                return (self.retired / kind).using(name, read, **options)
            raise

    def is_damaged(self, kind: Kind, name: str) -> bool:
        return (self.folder / kind).is_damaged(name, _required(kind))

    def retire(self, kind: Kind, name: str) -> None:
        (self.folder / kind).move(name, self.retired / kind)


def _required(kind: Kind) -> list[str]:
    """Without the columns that format 1 lacks."""
    lacking = {"samples": ["senders", "lines"], "stacks": ["shared", "added", "names", "ids", "start", "bins"]}
    return [name for name in SCHEMAS[kind].names if name not in lacking.get(kind, ())]


def names_between(folder: Folder, start: int, end: int) -> list[str]:
    return _overlapping(folder.names(_NAMES), start, end)


def _overlapping(names: Iterable[str], start: int, end: int) -> list[str]:
    low, high = _stamp(start), _stamp(end - 1)
    return [name for name in names if name[:15] <= high and name[16:31] >= low]
