from collections import Counter

import pyarrow.parquet as pq
import pytest

from perfsift.core.model import Profile
from perfsift.store.reading import Span

START, END = 1_700_000_555, 1_700_006_001


@pytest.fixture
def filled(store, random_counts):
    """In two batches that overlap in time, with bins of 10 s."""
    items = list(random_counts.items())
    for number in range(2):
        store.write("shop", [Profile.from_counts(dict(items[number::2]), origin=str(number))], 10)
    return store.files("shop")


def binned(counts, width):
    """The samples of the whole bins between START and END."""
    rows = ((time // width * width, stack, count) for (time, stack), count in counts.items())
    return [(bin, stack, count) for bin, stack, count in rows if bin >= START and bin + width <= END]


@pytest.mark.parametrize("width", [10, 60, 7], ids=["as stored", "wider", "finer"])
@pytest.mark.parametrize("shards", [1, 3])
def test_series_equal_plain_loops(filled, random_counts, width, shards):
    wanted = Counter()
    for bin, stack, count in binned(random_counts, width):
        for frame in set(stack):
            caller = stack[stack.index(frame) - 1] if stack.index(frame) else None
            wanted[frame, caller, bin, "inclusive"] += count
            wanted[frame, caller, bin, "own"] += count * (stack[-1] == frame)

    span, found = Span.of(filled, START, END, width), Counter()
    for shard in range(shards):
        block = span.series(shard, shards)
        assert not set(block.subroutines) & {key[0] for key in found}
        for part in ("inclusive", "own"):
            for frame, caller, row in zip(block.subroutines, block.callers, getattr(block, part), strict=True):
                found.update({(frame, caller, bin, part): n for bin, n in zip(span.bins.times, row, strict=True)})
    assert +found == +wanted


def test_no_row_group_of_series_lies_in_two_shards(store):
    counts = {(START, ("main (app.py)", f"work_{n} (app.py)")): 1 + n for n in range(20_000)}
    store.write("shop", [Profile.from_counts(counts)], 10)
    [path] = (store.root / "services/shop/series").glob("*.parquet")
    file = pq.ParquetFile(path)
    groups = (file.read_row_group(number)["subroutine_id"].to_numpy() for number in range(file.num_row_groups))
    assert {len(set(ids >> 63)) for ids in groups} == {1}


@pytest.mark.parametrize("width", [10, 7])
def test_stacks_and_totals_equal_plain_loops_and_empty_bins_are_missing(filled, random_counts, width):
    wanted, totals = Counter(), Counter()
    for bin, stack, count in binned(random_counts, width):
        wanted[stack, bin] += count
        totals[bin] += count
    span = Span.of(filled, START, END, width)
    rows, counts = span.counts()
    stacks = span.stack_totals().stacks.take(rows)
    assert dict(zip(span.bins.times, span.bins.totals, strict=True)) == totals
    assert {(stacks[row], span.bins.times[column]): n for (row, column), n in counts.todok().items()} == wanted
    in_slices = Counter()
    for piece in span.slices():
        for some in piece.stacks():
            for (row, column), count in (some.counts @ span.placing(piece)).todok().items():
                in_slices[some.stacks[row], span.bins.times[column]] += count
    assert in_slices == wanted


def test_a_span_without_samples_has_no_bins(filled):
    assert len(Span.of(filled, 0, 1000, 10).bins) == 0
