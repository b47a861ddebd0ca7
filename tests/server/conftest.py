from collections import Counter

import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config
from perfsift.core.batches import write_batch
from perfsift.core.model import Profile
from perfsift.server.app import make_app
from perfsift.store import Store
from perfsift.store.inbox import take_in
from tests.daemons import start

__all__ = ["start"]

TIME = 1_772_000_000


@pytest.fixture
def config(tmp_path):
    return Config(store=tmp_path / "store")


@pytest.fixture
def client(config):
    """It runs no work in the background."""
    return TestClient(make_app(config), base_url="http://localhost")


@pytest.fixture
def stored(config):
    def samples(service="shop"):
        take_in(config)
        return {";".join(stack): count for stack, count in Store.of(config).merged(service).items()}

    return samples


@pytest.fixture
def batch():
    def make(origin="a", service="shop", time=TIME, stacks=(("main", "work"),), count=5, **details):
        counts = Counter({(time, stack): count for stack in stacks})
        return write_batch([(service, Profile.from_counts(counts, origin=origin, **details))])

    return make
