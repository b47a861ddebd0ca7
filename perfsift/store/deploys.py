"""The deploys that the samples' revision labels show."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.model import Deploy
from perfsift.store.catalog import Catalog
from perfsift.store.layout import ServiceFiles, seconds

# By default DuckDB downloads the extensions that a query needs.
_OFFLINE = {"autoinstall_known_extensions": "false", "autoload_known_extensions": "false", "threads": "1"}
_DEPLOYS = """
    WITH seen AS (
        SELECT revision, second // $width AS bin, min(second) AS first, sum(samples) AS n FROM totals GROUP BY ALL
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


def deploys(files: ServiceFiles, width: int) -> list[Deploy]:
    """When each revision first appeared, and when it had most of the samples again after another had."""
    catalog = Catalog.of(files)
    rows = catalog.rows(catalog.parts())
    totals = pa.table({"revision": rows["revision"], "second": seconds(rows["first"]), "samples": rows["samples"]})
    if not len(totals := totals.drop_null()):
        return []
    import duckdb

    with duckdb.connect(config=dict(_OFFLINE)) as connection:
        connection.register("totals", _without_repeats(totals, width))
        return [Deploy(*row) for row in connection.execute(_DEPLOYS, {"width": width}).fetchall()]


def _without_repeats(totals: pa.Table, width: int) -> pa.Table:
    """Leaves out the bins that have nothing but the revision that had all of the bin before, as most do."""
    order = np.argsort(totals["second"].to_numpy(), kind="stable")
    bins = totals["second"].to_numpy()[order] // width
    revisions = pc.dictionary_encode(totals["revision"].combine_chunks()).indices.to_numpy()[order]
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    lowest, highest = np.minimum.reduceat(revisions, starts), np.maximum.reduceat(revisions, starts)
    is_repeat = np.append(False, (lowest[1:] == highest[:-1]) & (highest[1:] == lowest[:-1]))
    return totals.take(order[~np.repeat(is_repeat, np.diff(starts, append=len(bins)))])
