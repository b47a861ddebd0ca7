import numpy as np
import pytest

from perfsift.store.reading import Span
from perfsift.store.selecting import in_blocks, senders
from perfsift.store.weights import effective_weights, whole

T = 1_700_000_400
FAST, SLOW = 10**7, 4 * 10**7


@pytest.fixture
def mixed(store, profile):
    """In the first bin, `a` and `b` each ran for 0.4 s. In the second there is one rate."""
    fast = profile([(T, "main;a", 40), (T + 60, "main;a", 7)], period_ns=FAST, labels={"host": "x"})
    store.write("shop", [fast, profile([(T + 1, "main;b", 10)], period_ns=SLOW, labels={"host": "y"})], 60)
    return store


@pytest.mark.parametrize("width", [60, 30])
def test_a_scan_sees_shares_of_cpu_time_and_the_effective_number_of_samples(mixed, width):
    span = Span.of(mixed.files("shop"), T, T + 120, width)
    rows, counts = span.counts()
    stacks = span.stack_totals().stacks.take(rows)
    assert span.bins.totals == pytest.approx([32, 7])  # (40 + 4 * 10)² / (40 + 16 * 10)
    assert {stacks[row][-1]: some for row, some in enumerate(counts.toarray().round(6).tolist())} == {
        "a": [16, 7],
        "b": [16, 0],
    }
    assert span.series_of("b").own.tolist() == [[16, 0]]
    assert span.series_of("main").inclusive.tolist() == [[32, 7]]


def test_merged_profiles_and_selections_are_weighed(mixed):
    profile, files = mixed.profile("shop"), mixed.files("shop")
    assert (profile.merged(), profile.period_ns) == ({("main", "a"): 47, ("main", "b"): 40}, FAST)
    blocks = in_blocks(files, senders(files, T, T + 60), 1)
    assert {stack[-1]: counts.tolist() for stack, counts in blocks.items()} == {"a": [16], "b": [16]}


def test_samples_of_an_unknown_rate_count_as_the_commonest(mixed, profile):
    mixed.write("shop", [profile([(T, "main;c", 3)])], 60)
    assert mixed.merged("shop")["main", "c"] == 3


def test_weighed_counts_vary_as_much_as_plain_ones():
    totals = {FAST: np.full(20_000, 9000.0), 10 * FAST: np.full(20_000, 1000.0)}
    weights, random = effective_weights(totals), np.random.default_rng(1)
    counts = sum(weights[period] * random.poisson(0.01 * some) for period, some in totals.items())
    assert counts.var() / counts.mean() == pytest.approx(1, abs=0.04)


def test_rounding_keeps_the_sum():
    assert whole(np.full(100, 1.4)).sum() == 140
