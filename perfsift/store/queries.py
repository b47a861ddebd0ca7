"""The SQL that DuckDB runs over the store's files."""

import re
from collections.abc import Sequence
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from perfsift.errors import StoreError
from perfsift.model import Deploy, Stack
from perfsift.store.layout import Hashes, open_file

# By default DuckDB downloads the extensions that a query needs.
_OFFLINE = {"autoinstall_known_extensions": "false", "autoload_known_extensions": "false"}
_IN_SPAN = "epoch(time) >= $start AND epoch(time) < $end"


def _query(sql: str, paths: Sequence[Path], **values: int) -> pa.Table:
    for path in paths:
        open_file(path).close()
    # DuckDB takes every path as a pattern, and every folder named `key=value` as a column.
    literal = [re.sub(r"([*?\[])", r"[\1]", str(path.absolute())) for path in paths]
    sql = sql.replace("$files", "read_parquet($files, hive_partitioning = false)")
    try:
        with duckdb.connect(config=dict(_OFFLINE)) as connection:
            return connection.sql(sql, params={"files": literal, **values}).to_arrow_table()
    except (duckdb.IOException, duckdb.InvalidInputException) as error:
        cause = f"cannot read a file of the store ({str(error).splitlines()[0]})"
        raise StoreError(cause, "Restore it from a backup.", str(paths[0].parent)) from error


def digests(totals: Sequence[Path]) -> Hashes:
    if not totals:
        return np.array([], np.uint64)
    found: Hashes = _query("SELECT digest FROM $files", totals)["digest"].to_numpy()
    return found


def totals_by_part(totals: Sequence[Path]) -> pa.Table:
    """Each second's samples in each part, with the width of that part's bins."""
    sql = """
        SELECT epoch(time)::BIGINT AS second, part, bin_seconds, sum(samples)::BIGINT AS samples
        FROM $files GROUP BY ALL ORDER BY second, part
    """
    return _query(sql, totals)


def parts(totals: Sequence[Path], start: int, end: int) -> list[str]:
    sql = f"SELECT DISTINCT part FROM $files WHERE {_IN_SPAN} ORDER BY part"
    return _query(sql, totals, start=start, end=end)["part"].to_pylist() if totals else []


def merged_stacks(stacks: Sequence[Path], start: int, end: int) -> dict[Stack, int]:
    if not stacks:
        return {}
    sql = f"""
        WITH sums AS (
            SELECT stack_id, sum(count)::BIGINT AS samples
            FROM (SELECT stack_id, unnest(times) AS time, unnest(counts) AS count FROM $files)
            WHERE {_IN_SPAN} GROUP BY stack_id
        )
        SELECT frames, samples FROM sums
        JOIN (SELECT DISTINCT ON (stack_id) stack_id, frames FROM $files) USING (stack_id)
    """
    table = _query(sql, stacks, start=start, end=end)
    return dict(zip(map(tuple, table["frames"].to_pylist()), table["samples"].to_pylist(), strict=True))


def deploys(totals: Sequence[Path], width: int) -> list[Deploy]:
    """When each revision first appeared, and when it had most of the samples again after another had."""
    if not totals:
        return []
    sql = """
        WITH seen AS (
            SELECT revision, epoch(time)::BIGINT // $width AS bin, min(epoch(time))::BIGINT AS first, sum(samples) AS n
            FROM $files WHERE revision IS NOT NULL GROUP BY ALL
        ), ranked AS (
            SELECT *, dense_rank() OVER (ORDER BY bin) AS place, n > sum(n) OVER (PARTITION BY bin) / 2 AS leads
            FROM seen
        ), earlier AS (
            SELECT *,
                min(place) OVER (PARTITION BY revision) = place AS is_new,
                max(place) FILTER (leads) OVER (
                    PARTITION BY revision ORDER BY place ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
                ) AS last_led,
                max(place) FILTER (leads) OVER (ORDER BY place RANGE BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
                    AS anyone_led
            FROM ranked
        )
        SELECT first, revision FROM earlier WHERE is_new OR (leads AND last_led < anyone_led) ORDER BY first, revision
    """
    table = _query(sql, totals, width=width)
    return [Deploy(row["first"], row["revision"]) for row in table.to_pylist()]
