"""Whatever is written, in whatever batches, and however it is compacted, reads back as plain loops would count it."""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.config.storage import Retention
from perfsift.core.model import Profile
from perfsift.store import Store, series
from perfsift.store.reading import Span
from perfsift.store.selecting import in_blocks, merged, senders
from perfsift.store.sparse import SparseRows

T = 600_000 * 2880
TIMES = st.sampled_from([T - 1, T, T + 3, T + 9, T + 10, T + 25, T + 2879, T + 2880])
STACKS = st.lists(st.sampled_from(["a", "b", "a;b", "größe (ü.py)", "'\"\n"]), min_size=1, max_size=4).map(tuple)
COUNTS = st.dictionaries(st.tuples(TIMES, STACKS), st.sampled_from([0, 1, 2, 9, 2**40]), min_size=1, max_size=8)
SOURCES = st.tuples(st.sampled_from([None, "v1", "v2"]), st.sampled_from([{}, {"host": "x"}, {"host": "y", "é": ""}]))
SEEDED = {"derandomize": True, "deadline": None, "database": None}


@settings(max_examples=15, **SEEDED)
@given(st.lists(st.tuples(COUNTS, SOURCES, st.booleans()), min_size=1, max_size=4), TIMES, TIMES)
def test_late_and_repeated_batches_read_back_once(batches, one_end, other_end):
    start, end = min(one_end, other_end), max(one_end, other_end) + 1
    with tempfile.TemporaryDirectory() as folder:
        store, wanted, profiles = Store(Path(folder)), Counter(), []
        for number, (counts, (revision, labels), compacts) in enumerate(batches):
            profiles.append(Profile.from_counts(counts, revision=revision, labels=labels, origin=str(number)))
            assert store.write("shop", profiles, 10).samples == sum(counts.values())
            wanted.update({(revision, *key): count for key, count in counts.items()})
            if compacts:
                store.compact("shop")

        def total(is_wanted):
            sums = Counter()
            for (revision, time, stack), count in wanted.items():
                sums[stack] += count * is_wanted(revision, time)
            return +sums

        files = store.files("shop")
        assert store.merged("shop", start, end) == total(lambda _, time: start <= time < end)
        if chosen := [one for one in senders(files, start, end) if one.revision == "v1"]:
            of_v1 = total(lambda revision, time: revision == "v1" and start <= time < end)
            assert merged(files, start, end, chosen).merged() == of_v1
            assert {stack: counts.sum() for stack, counts in in_blocks(files, chosen, 3).items()} == of_v1

        store.compact("shop", Retention(thin_after="1h"))
        assert store.write("shop", profiles, 10).samples == 0
        for bin in {time // 10 * 10 for _, time, _ in wanted}:
            assert store.merged("shop", bin, bin + 10) == total(lambda _, time, bin=bin: time // 10 * 10 == bin)


@settings(max_examples=60, **SEEDED)
@given(st.lists(st.tuples(st.integers(0, 4), st.sampled_from([0, 1, 7, 2**30]), st.sampled_from([1, 5, 2**50]))))
def test_cells_are_summed_as_a_counter_would(triples):
    cells = SparseRows.summed(*np.array(triples, np.int64).reshape(-1, 3).T, 5)
    wanted = Counter()
    for row, column, count in triples:
        wanted[row, column] += count
    assert list(zip(cells.spread(np.arange(5)), cells.columns, cells.counts, strict=True)) == [
        (*cell, count) for cell, count in sorted(wanted.items())
    ]


def test_series_are_the_same_in_blocks_of_any_size(store, random_counts, monkeypatch):
    store.write("whole", [Profile.from_counts(random_counts)], 10)
    for name, value in {"_ROWS_AT_ONCE": 6, "_NODES_AT_ONCE": 10}.items():
        monkeypatch.setattr(series, name, value)
    monkeypatch.setattr("perfsift.store.stacks._GROUP_SIZE", 200)
    monkeypatch.setattr("perfsift.core.range_sums._AT_ONCE", 300)
    monkeypatch.setattr("perfsift.store.writing.GROUP_ENTRIES", 200)
    store.write("pieces", [Profile.from_counts(random_counts)], 10)
    whole, pieces = (Span.of(store.files(name), 0, 2**33, 10).series() for name in ("whole", "pieces"))
    assert (whole.inclusive.tolist(), whole.own.tolist()) == (pieces.inclusive.tolist(), pieces.own.tolist())
    span = 1_700_000_555, 1_700_003_333
    assert store.merged("whole", *span) == store.merged("pieces", *span)
    assert store.write("pieces", [Profile.from_counts(random_counts)], 10).samples == 0
