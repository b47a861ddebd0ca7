"""A service with a real repository and counted requests, whose revisions run one after another or side by side."""

import time
from dataclasses import dataclass, field

import numpy as np
import pytest

from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.requests import request_stack
from perfsift.core.units import HOUR, MINUTE
from perfsift.scan.releases.following import follow_releases
from perfsift.state import State
from tests.scanned_shop import MARKUP, _commit

CART, SEARCH, TOTAL = "[endpoint=GET /cart]", "[endpoint=GET /search]", "total (shop/cart.py)"
STEP, RATE = 15, 99
REQUESTS = {CART: 200, SEARCH: 100, f"[endpoint=GET /{MARKUP}]": 100}  # a second
# The seconds that each function takes of one request: 8 cores in all.
COSTS = {
    (endpoint, f"step_{at}_{n} (shop/steps.py)"): 0.002 for at, endpoint in enumerate(REQUESTS) for n in range(1, 10)
} | {(endpoint, TOTAL if endpoint == CART else "rank (shop/search.py)"): 0.002 for endpoint in REQUESTS}
SOURCE = "from shop.limits import ROUNDS\n\n\ndef total(cart):\n    return [{} for _ in range(ROUNDS)]\n"
RANK = SOURCE.format("cart").replace("total", "rank")
SETTINGS = """
executor: local
services:
  shop:
    repo: repo
    core_price: 25
    bin: 1m
    scans: [{name: steps, threshold: 1%, every: 10m, history: 90m, analysis: 20m, extended: 20m}]
"""


@dataclass
class ReleasedShop:
    """`first`, `harmless`, `slower` and `fixed` are commits in this order. Its clock starts four hours ago."""

    config: object
    first: str
    harmless: str
    slower: str
    fixed: str
    now: int
    random: object = field(default_factory=lambda: np.random.default_rng(1))

    @property
    def state(self):
        return State.of(self.config)

    def run(self, minutes, revisions, dearer=None, busier=None, host="a1", is_counted=True, counted_as=str):
        """`revisions` is one, or each one's part of the work. The factors are by frame, with "" for all.

        `counted_as` spells a revision as the counts of requests have it.
        """
        profiles, times = [], range(self.now, self.now + int(minutes * MINUTE), STEP)
        for revision, part in (revisions if isinstance(revisions, dict) else {revisions: 1}).items():
            factors = {TOTAL: 2} if revision == self.slower and dearer is None else dearer or {}
            samples, requests = {}, {}
            for at in times:
                served = {
                    endpoint: self.random.poisson(rate * STEP * part * (busier or {}).get(endpoint, 1))
                    for endpoint, rate in REQUESTS.items()
                }
                requests |= {(at, request_stack(endpoint, 0.032, False)): n for endpoint, n in served.items()}
                for frames, cost in COSTS.items():
                    cost *= np.prod([factors.get(frame, 1) for frame in ("", *frames)])
                    samples[at, ("main (shop/app.py)", *frames)] = self.random.poisson(served[frames[0]] * cost * RATE)
            details = {"revision": revision, "labels": {"host": host}, "origin": f"{revision}{self.now}"}
            profiles.append(Profile.from_counts(samples, period_ns=10**9 // RATE, **details))
            details["revision"] = revision and counted_as(revision)
            profiles += [Profile.from_counts(requests, type="requests", **details)] * is_counted
        for type in {profile.type for profile in profiles}:
            self.state.store.write("shop", [profile for profile in profiles if profile.type == type], MINUTE)
        self.now = times.stop

    def follow(self):
        """Does what the server does after a push, and returns all regressions."""
        follow_releases(self.state, "shop", self.config.service("shop"), self.now)
        return self.state.regressions.all()


@pytest.fixture
def released(tmp_path):
    (repo := tmp_path / "repo").joinpath("shop").mkdir(parents=True)
    start = int(time.time()) // HOUR * HOUR - 4 * HOUR
    sources = {"cart": SOURCE.format("cart"), "search": RANK, "limits": "ROUNDS = 1\n", "steps": "", "app": ""}
    first = _commit(repo, "Open", start, **sources)
    harmless = _commit(repo, "Name the shop", start, app="TITLE = 'Shop'\n")
    _commit(repo, f"Count again {MARKUP}", start, limits="ROUNDS = 2\n")
    slower = _commit(repo, "Rename the shop", start, app="TITLE = 'Store'\n")
    fixed = _commit(repo, "Count once", start, limits="ROUNDS = 1\n")
    (tmp_path / "pipeline.yaml").write_text(SETTINGS)
    return ReleasedShop(load_config(tmp_path / "pipeline.yaml"), first, harmless, slower, fixed, start)
