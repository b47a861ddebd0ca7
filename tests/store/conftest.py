import numpy as np
import pytest

from perfsift.core.model import Profile
from perfsift.store import Store
from perfsift.store.reading import Span
from perfsift.store.selecting import senders


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store")


@pytest.fixture
def random_counts():
    """Samples by time and stack: recursive stacks, gaps, and more bins than one file holds."""
    random = np.random.default_rng(3)
    stacks = {tuple(f"f{n} (m.py)" for n in random.integers(0, 7, random.integers(1, 7))) for _ in range(40)}
    times = 1_700_000_000 + np.sort(random.choice(7000, 900, replace=False))
    return {
        (int(time), stack): int(random.integers(1, 9))
        for time in times
        for stack in sorted(stacks)
        if random.random() < 0.1
    }


@pytest.fixture
def profile():
    def make(counts, **details):
        return Profile.from_counts({(time, tuple(stack.split(";"))): n for time, stack, n in counts}, **details)

    return make


@pytest.fixture
def seen():
    """What each of a service's four tables adds up to, and its merged stacks; they must agree."""

    def read(store, service="shop", width=10):
        def work():
            files = store.files(service)
            span, merged = Span.of(files, 0, 2**33, width), store.merged(service)
            by_seconds = sum(sender.samples for sender in senders(files, 0, 2**33))
            own = span.series().own.sum() if span.parts else 0
            assert sum(merged.values()) == span.bins.totals.sum() == by_seconds == own
            return merged

        return store.despite_damage(service, work)

    return read
