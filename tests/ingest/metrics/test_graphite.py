import json
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from perfsift.config.metrics import Metric
from perfsift.core.errors import ConfigError
from perfsift.core.units import DAY, HOUR, format_time
from perfsift.ingest.metrics import endpoint
from perfsift.ingest.metrics.endpoint import SourceError
from perfsift.ingest.metrics.sources import open_source


def graphite(series):
    """Answers as Graphite does: the value first, null for a gap, and without the point at `from`."""

    def answer(asked):
        times = range((int(asked["from"]) // 600 + 1) * 600, int(asked["until"]) + 1, 600)
        return 200, [{"target": name, "datapoints": [[at(t), t] for t in times]} for name, at in series.items()]

    return answer


def fetched(mock, **settings):
    metric = Metric(**{"name": "rps", "graphite": mock.url, "query": "shop.rps"} | settings)
    return {one.name("rps"): (one.times.tolist(), one.values.tolist()) for one in open_source(metric, 60)(600, 2400)}


def test_a_span_has_its_start_but_not_its_end_and_a_gap_is_not_zero(mock):
    mock.answer = graphite({"shop.rps": lambda time: None if time == 1200 else time / 600})
    assert fetched(mock) == {"rps": ([600, 1800], [1, 3])}


def test_a_wildcard_gives_a_series_for_each_match(mock):
    mock.answer = graphite({"eu.rps": float, "us.rps": float, "gone.rps": lambda _: None})
    assert [*fetched(mock, query="*.rps")] == ["rps{target=eu.rps}", "rps{target=us.rps}"]


def test_the_token_is_sent_and_never_shown(mock, monkeypatch):
    mock.answer = lambda _: (401, f"{mock.requests[-1].headers['Authorization']} is unknown")
    with pytest.raises(ConfigError, match="SHOP_TOKEN is not set"):
        fetched(mock, token_env="SHOP_TOKEN")
    monkeypatch.setenv("SHOP_TOKEN", "sesame")
    for user, header in {None: "Bearer sesame", "me": "Basic bWU6c2VzYW1l"}.items():
        with pytest.raises(SourceError, match=r"answered 401 \(B\w+ \.\.\. is unknown\)"):
            fetched(mock, token_env="SHOP_TOKEN", user=user, headers={"X-Scope-OrgID": "shop"})
        assert [mock.requests[-1].headers[name] for name in ("Authorization", "X-Scope-OrgID")] == [header, "shop"]


def test_a_page_or_an_endless_answer_is_refused(mock, monkeypatch):
    mock.answer = lambda _: (200, "<html>Sign in</html>")
    with pytest.raises(SourceError, match="not one of Graphite: it starts with '<html>Sign in"):
        fetched(mock)
    monkeypatch.setattr(endpoint, "MAX_ANSWER_BYTES", 10)
    with pytest.raises(SourceError, match="Ask for fewer series"):
        fetched(mock)


def test_a_scan_reports_a_drop_fetches_only_what_is_new_and_outlives_the_server(mock, perfsift):
    now = int(time.time())
    drop = (now - 8 * HOUR) // 600 * 600
    mock.answer = graphite({"shop.rps": lambda time: (900 if time < drop else 700) + hash((time,)) % 30})
    metric = {"name": "rps", "graphite": mock.url, "query": "shop.rps", "higher_is_better": True}
    Path("pipeline.yaml").write_text(json.dumps({"services": {"shop": {"metrics": [metric]}}}))
    assert perfsift("scan").status == 0
    [found] = json.loads(perfsift("report", "--format", "json").out)["regressions"]
    assert (found["metric"], found["started"]) == ("rps", format_time(drop))
    assert (found["before"], found["after"]) == pytest.approx((915, 715), abs=5)

    mock.requests.clear()
    assert perfsift("scan").status == 0
    assert min(int(one.parameters["from"]) for one in mock.requests) > now - DAY - 2 * HOUR

    mock.answer = lambda _: (503, "overloaded")
    failed = perfsift("scan")
    assert (failed.status, "Graphite answered 503 (overloaded)" in " ".join(failed.err.split())) == (10, True)
    report = json.loads(perfsift("report", "--format", "json").out)
    assert [one["id"] for one in report["regressions"]] == [found["id"]]
    assert all(run["series"] == 1 and "could not be fetched" in run["notes"][0] for run in report["scans"])


KEYS = ["target", "datapoints", "data", "result", "metric", "values", "warnings"]
JSON = st.recursive(
    st.sampled_from([None, 1, 700, 1e300, 10**400, "NaN", "x"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2),
    max_leaves=5,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=[*HealthCheck])
@given(JSON)
def test_any_answer_gives_series_or_a_clear_error(mock, part):
    matrix = {"data": {"result": [{"metric": {}, "values": part}]}}
    prometheus = {"graphite": None, "prometheus": mock.url}
    for source, body in [
        ({}, part),
        ({}, [{"target": "a", "datapoints": part}]),
        (prometheus, part),
        (prometheus, matrix),
    ]:
        mock.answer = lambda _, body=body: (200, json.dumps(body))
        try:
            outcome = all(len(times) == len(values) for times, values in fetched(mock, **source).values())
        except SourceError as error:
            outcome = error.place == mock.url
        assert outcome
