"""Which parts a service has. The files of totals say so, and a part that none of them names is not read."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.units import END_OF_TIME
from perfsift.store.layout import PART_BINS, SCHEMAS, ServiceFiles, new_name, seconds

PRUNED_SUFFIX = "-pruned"
STAND_IN_SUFFIX = f"-lost{PRUNED_SUFFIX}"

_REPLACES = "perfsift.replaces"
_JOINED = "-joined"
_CACHED_FILES = 512


@dataclass(frozen=True, order=True)
class Part:
    """The three files of one name: samples at one rate, within one window of bins."""

    name: str
    bin_seconds: int
    period_ns: int | None
    thinned: bool
    first: int
    last: int
    entries: int  # counts in its file of samples, which is a measure of its size
    time_assumed: bool  # for some of its samples

    @property
    def window(self) -> int:
        return self.first // (self.bin_seconds * PART_BINS)

    @property
    def is_pruned(self) -> bool:
        """Whether it has lost its light stacks. Its series are still exact."""
        return self.name.endswith(PRUNED_SUFFIX)

    @property
    def is_stand_in(self) -> bool:
        """Whether it is what is left of a part whose stacks were lost. It counts as pruned."""
        return self.name.endswith(STAND_IN_SUFFIX)

    def fits(self, width: int) -> bool:
        """Whether its bins add up to those of this width, or are all that it has."""
        return width % self.bin_seconds == 0 or self.is_pruned


@dataclass(frozen=True, eq=False)
class Totals:
    """One file of totals."""

    table: pa.Table
    parts: Sequence[Part]
    replaces: frozenset[str]  # parts whose samples are now in this file's


@dataclass(frozen=True, eq=False)
class Catalog:
    """A service as it was at one moment. Its parts stay readable for a while, whatever is compacted meanwhile."""

    totals: Mapping[str, Totals]

    @classmethod
    def of(cls, files: ServiceFiles, start: int = 0, end: int = END_OF_TIME) -> Self:
        """With every part that has samples from `start` up to, but without, `end`, and perhaps others."""
        # A listing takes time, and can miss both a file that goes and the one that takes its place.
        earlier = files.names("totals", start, end)
        while not set(earlier) <= set(names := files.names("totals", start, end)):
            earlier = names
        return cls({name: _read_totals(files, name) for name in names})

    @cached_property
    def replaced(self) -> frozenset[str]:
        return frozenset().union(*(file.replaces for file in self.totals.values()))

    def parts(self, start: int = 0, end: int = END_OF_TIME) -> list[Part]:
        named = {part for file in self.totals.values() for part in file.parts if part.name not in self.replaced}
        return sorted(part for part in named if part.first < end and part.last >= start)

    def whole_parts(self, start: int = 0, end: int = END_OF_TIME) -> list[Part]:
        """Those that may be judged. Beside a pruned one, every rare function would look new."""
        return [part for part in self.parts(start, end) if not part.is_pruned]

    def rows(self, parts: Collection[Part]) -> pa.Table:
        """The totals of these parts. One that is named in two files counts once."""
        wanted, tables = {part.name for part in parts}, [SCHEMAS["totals"].empty_table()]
        for file in self.totals.values():
            if here := [part.name for part in file.parts if part.name in wanted]:
                is_whole = len(here) == len(file.parts)
                tables.append(
                    file.table if is_whole else file.table.filter(pc.is_in(file.table["part"], pa.array(here)))
                )
                wanted.difference_update(here)
        return pa.concat_tables(tables)


@lru_cache(_CACHED_FILES)
def _read_totals(files: ServiceFiles, name: str) -> Totals:
    table = files.read("totals", name)
    replaces = json.loads((table.schema.metadata or {}).get(_REPLACES.encode(), "[]"))
    return Totals(table.replace_schema_metadata(), parts_in(table), frozenset(replaces))


def parts_in(totals: pa.Table) -> list[Part]:
    keys = ["part", "bin_seconds", "period_ns", "thinned"]
    sums = [("first", "min"), ("last", "max"), ("entries", "sum"), ("time_assumed", "any")]
    table = totals.group_by(keys, use_threads=False).aggregate(sums)
    columns = [table[name] for name in (*keys, *map("_".join, sums))]
    values = (
        seconds(column).tolist() if pa.types.is_timestamp(column.type) else column.to_pylist() for column in columns
    )
    return [Part(*row) for row in zip(*values, strict=True)]


def publish(files: ServiceFiles, totals: pa.Table, replaces: Collection[Part] = (), joined: bool = False) -> None:
    """In one step, makes the parts in `totals` visible and hides those that they replace."""
    name = new_name(int(seconds(totals["first"]).min()), int(seconds(totals["last"]).max()))
    notes = {_REPLACES: json.dumps([part.name for part in replaces])} if replaces else None
    files.write("totals", name := name + _JOINED * joined, [totals], notes)
    files.commit(add=[name])


def is_loose(name: str) -> bool:
    """Whether a file of totals was written since the last compaction."""
    return not name.endswith(_JOINED)


def pruned_until(files: ServiceFiles, start: int = 0, end: int = END_OF_TIME) -> int | None:
    """Returns the end of the last pruned bin in a span, if any. A pruned part has gaps where bins are spared."""
    catalog = Catalog.of(files, start, end)
    rows = catalog.rows([part for part in catalog.parts(start, end) if part.is_pruned and not part.is_stand_in])
    firsts, lasts = seconds(rows["first"]), seconds(rows["last"])
    return max(lasts[(firsts < end) & (lasts >= start)].tolist(), default=None)
