"""Scans find what got slower for one endpoint or label only, and say for which."""

import json

import numpy as np
import pytest

from perfsift.core.model import Profile
from perfsift.core.units import HOUR, format_time
from perfsift.store import Store

END = 1_772_000_400
CHANGE = END - HOUR
SETTINGS = """
executor: local
services: {shop: {bin: 1m, scans: [{name: steps, threshold: 0.01%, history: 6h, analysis: 1h, extended: 30m}]}}
"""
ENDPOINTS = {"cart": 0.3, "search": 0.4, "home": 0.29, "invoices": 0.01}
PLANS = {"free": 0.97, "pro": 0.03}
SHARED = ["render", "query", "authorise", "serialise", "log_request", "translate"]


def fleet(dearer, factor):
    """Every request runs the same shared code, so only the labels tell whose it is."""
    paths = [(endpoint, plan, function) for endpoint in ENDPOINTS for plan in PLANS for function in SHARED]
    stacks = [("serve (app.py)", f"[endpoint=GET /{e}]", f"[plan={p}]", f"{f} (app.py)") for e, p, f in paths]
    random, times = np.random.default_rng(3), np.arange(END - 8 * HOUR, END, 60)
    traffic = {endpoint: share * random.lognormal(0, 0.1, len(times)) for endpoint, share in ENDPOINTS.items()}
    means = np.array([5000 * traffic[endpoint] * PLANS[plan] for endpoint, plan, _ in paths])
    means[np.ix_([dearer <= set(path) for path in paths], times >= CHANGE)] *= factor
    index, when = np.repeat(np.arange(len(stacks)), len(times)), np.tile(times, len(stacks))
    return Profile(stacks, index, when, random.poisson(means).ravel())


@pytest.fixture
def scan(tmp_path, perfsift):
    def run(dearer, factor):
        (tmp_path / "pipeline.yaml").write_text(SETTINGS)
        Store(tmp_path / "store").write("shop", [fleet(dearer, factor)], 60)
        assert perfsift("scan", "--as-of", format_time(END)).status == 0
        return json.loads(perfsift("report", "--format", "json").out)["regressions"]

    return run


@pytest.mark.parametrize(
    ("dearer", "factor", "subroutine", "label"),
    [
        ({"invoices", "render"}, 4, "render", "[endpoint=GET /invoices]"),
        ({"pro", "query"}, 1.3, "query", "[plan=pro]"),
        ({"pro"}, 1.5, "[plan=pro]", "[plan=pro]"),
    ],
    ids=["a function under one endpoint", "a function under one label", "all under one label"],
)
def test_the_report_names_the_label(scan, dearer, factor, subroutine, label):
    [found] = scan(dearer, factor)
    assert (found["subroutine"], found["started"]) == (subroutine, format_time(CHANGE))
    assert label in found["paths"][0]["stack"]


def test_more_requests_to_one_endpoint_are_no_regression(scan):
    assert scan({"cart"}, 1.3) == []
