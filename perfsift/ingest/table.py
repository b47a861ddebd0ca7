"""Tables of samples, in CSV or Parquet, with the columns `time`, `stack` and `count`."""

import logging
from dataclasses import replace

from perfsift.core.model import Profile
from perfsift.core.source import HOST_KEYS, Source
from perfsift.ingest.folded import split_stack
from perfsift.ingest.tally import round_counts
from perfsift.tables.header import line_with_names
from perfsift.tables.numbers import column_counts
from perfsift.tables.reading import is_parquet, read_table
from perfsift.tables.table import Column, Schema, Table, rows_by_code
from perfsift.tables.times import required_times

SAMPLES = Schema(("time", "stack", "count"), optional=("revision", *HOST_KEYS), with_semicolons="stack")

log = logging.getLogger(__name__)


class TableReader:
    def read(self, source: Source) -> list[Profile]:
        """Returns a profile for each revision."""
        if not len(table := read_table(source, SAMPLES)):
            return []
        if table["stack"].stored_type:
            raise table.wrong_type(table["stack"], "text, with `;` between the frames")
        texts, stack_index = table["stack"].coded()
        stacks, times = list(map(split_stack, texts)), required_times(table, table["time"])
        counts = round_counts(column_counts(table, table["count"]), stack_index, times)
        return by_revision(table, Profile(stacks, stack_index, times, counts))


def by_revision(table: Table, whole: Profile) -> list[Profile]:
    """Splits a profile that has a row for each of the table's. Each piece has its revision and the table's host."""
    whole = replace(whole, host=_host(table))
    if not (column := table.get("revision")):
        return [whole]
    texts, codes = column.coded()
    revisions, trimmed = Column("", [text.strip() for text in texts]).coded()
    return [
        replace(
            whole,
            stack_index=whole.stack_index[rows],
            times=whole.times[rows],
            counts=whole.counts[rows],
            revision=revision or None,
        )
        for revision, rows in zip(revisions, rows_by_code(trimmed[codes]), strict=True)
    ]


class CsvReader(TableReader):
    description = "CSV tables with the columns time, stack and count"

    def recognises(self, source: Source) -> bool:
        return line_with_names(source.head(), SAMPLES) is not None


class ParquetReader(TableReader):
    description = "Parquet tables"

    def recognises(self, source: Source) -> bool:
        return is_parquet(source)


def _host(table: Table) -> str:
    """Returns the one host that the rows name, or nothing if they name several."""
    if not (column := next(filter(None, map(table.get, HOST_KEYS)), None)):
        return ""
    hosts = {text.strip() for text in column.coded()[0]} - {""}
    if len(hosts) == 1 and "<" not in column.stored_type:  # as in list<string>
        return hosts.pop()
    log.info("%s: ignoring the column %r, which does not name one host", table.place(0), column.heading)
    return ""
