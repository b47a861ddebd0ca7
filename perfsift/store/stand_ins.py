"""A stand-in is what is left of a part whose file of stacks was lost: its series, totals, labels and lines.

All its samples have the one stack `[lost]`. It gives way when the whole part comes back, from a backup or sent again.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.calls import StackTable
from perfsift.core.model import Hashes
from perfsift.core.prefix_tree import PrefixTree
from perfsift.store.catalog import STAND_IN_SUFFIX, Catalog, Part
from perfsift.store.layout import ServiceFiles, new_name, seconds
from perfsift.store.merging import regrouped
from perfsift.store.parts import NewPart, read_samples, with_column
from perfsift.store.sparse import SparseRows
from perfsift.store.stacks import Binned

LOST = "[lost]"


def write_stand_in(files: ServiceFiles, part: Part) -> pa.Table:
    """Returns its totals, to be published in the part's place."""
    width, totals = part.bin_seconds, Catalog.of(files).rows([part])
    columns = (seconds(totals["time"]) - (start := part.first // width * width)) // width
    matrix = SparseRows.summed(0 * columns, columns, totals["samples"].to_numpy(), 1)
    stacks, _ = PrefixTree.joined([StackTable.of([(LOST,)])])
    groups = range(files.using("series", part.name, lambda file: file.num_row_groups))
    series = (files.using("series", part.name, lambda file, at=at: file.read_row_group(at)) for at in groups)  # type: ignore[misc]
    new = NewPart(files, new_name(part.first, part.last) + STAND_IN_SUFFIX, width, part.period_ns, part.thinned)
    samples = regrouped(map(_in_one_stack, read_samples(files, part.name)))
    return new.write(Binned(stacks, matrix, start, width), samples, series)


def _in_one_stack(samples: pa.Table) -> pa.Table:
    matrix = SparseRows(np.arange(len(samples) + 1), np.zeros(len(samples), np.int32), samples["samples"].to_numpy())
    samples = with_column(samples, "stacks", matrix.lists(matrix.columns))
    return with_column(samples, "counts", matrix.lists(matrix.counts))


def superseded(files: ServiceFiles, parts: Iterable[Part], digests: Hashes) -> list[Part]:
    """Returns the stand-ins among `parts` of which every second has one of these digests."""
    if not (stand_ins := [part for part in parts if part.is_stand_in]):
        return []
    offered = Counter(digests.tolist())
    return [part for part in stand_ins if Counter(digests_of(files, part).tolist()) <= offered]


def digests_of(files: ServiceFiles, part: Part) -> Hashes:
    digests: Hashes = pc.list_flatten(files.read("samples", part.name, ["digests"])["digests"]).to_numpy()
    return digests
