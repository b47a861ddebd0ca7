"""Reads the samples of some revisions or labels, for a comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from perfsift.model import Floats, Stack
from perfsift.store.layout import ServiceFiles
from perfsift.store.queries import _IN_SPAN, _query


@dataclass(frozen=True)
class Sender:
    """The samples of a span that have one revision and one set of labels."""

    key: int
    revision: str | None
    labels: Mapping[str, str]
    first: int
    last: int
    parts: Sequence[str]


def senders(files: ServiceFiles, start: int, end: int) -> list[Sender]:
    if not (totals := files.totals(start, end)):
        return []
    sql = f"""
        SELECT hash(revision, labels) AS key, revision, labels, list(DISTINCT part) AS parts,
            min(epoch(time))::BIGINT AS first, max(epoch(time))::BIGINT AS last
        FROM $files WHERE {_IN_SPAN} GROUP BY ALL ORDER BY first, key
    """
    rows = _query(sql, totals, start=start, end=end).to_pylist()
    return [Sender(**row | {"labels": dict(row["labels"] or ())}) for row in rows]


def in_blocks(files: ServiceFiles, chosen: Sequence[Sender], blocks: int) -> dict[Stack, Floats]:
    """Each stack's samples in equal blocks of time."""
    paths = [files.path("stacks", part) for part in sorted({part for one in chosen for part in one.parts})]
    is_chosen = f"hash(revision, labels) IN ({', '.join(f'{one.key:d}::UBIGINT' for one in chosen)})"
    sql = f"""
        WITH sums AS (
            SELECT stack_id, (epoch(time)::BIGINT - $start) * $blocks // ($end - $start) AS block, sum(count) AS n
            FROM (SELECT stack_id, unnest(times) AS time, unnest(counts) AS count FROM $files WHERE {is_chosen})
            WHERE {_IN_SPAN} GROUP BY ALL
        )
        SELECT frames, blocks, samples
        FROM (SELECT stack_id, list(block) AS blocks, list(n::BIGINT) AS samples FROM sums GROUP BY ALL)
        JOIN (SELECT DISTINCT ON (stack_id) stack_id, frames FROM $files) USING (stack_id)
    """
    start, end = min(one.first for one in chosen), max(one.last for one in chosen) + 1
    rows = _query(sql, paths, start=start, end=end, blocks=blocks).to_pylist()
    return {tuple(row["frames"]): np.bincount(row["blocks"], row["samples"], blocks) for row in rows}
