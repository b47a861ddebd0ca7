"""Against a real Prometheus, which is given four days of history by remote write."""

import json
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pytest

from perfsift.config import Service
from perfsift.core.model import Profile
from perfsift.core.units import DAY, HOUR, MINUTE, format_time, parse_time
from perfsift.ingest.metrics.endpoint import SourceError
from perfsift.ingest.metrics.prometheus import Prometheus
from perfsift.ingest.pprof import message_classes
from perfsift.scan.requests import pull_requests
from perfsift.store import Store

END = int(time.time()) // HOUR * HOUR
TIMES = np.arange(END - 4 * DAY, END, MINUTE)
SLOWER = END - 8 * HOUR
LATENCY = "rate(seconds_total[5m]) / rate(requests_total[5m])"
WriteRequest = message_classes(
    "prometheus",
    {
        "WriteRequest": [(1, "timeseries", "TimeSeries*")],
        "TimeSeries": [(1, "labels", "Label*"), (2, "samples", "Sample*")],
        "Label": [(1, "name", "string"), (2, "value", "string")],
        "Sample": [(1, "value", "double"), (2, "timestamp", "int64")],
    },
)["WriteRequest"]


def history():
    """Latency follows the day's traffic. That of /cart rises by a tenth, and /idle has no requests."""
    rng, request = np.random.default_rng(1), WriteRequest()
    daily = 1 + 0.3 * np.sin(2 * np.pi * (TIMES - END) / DAY)
    for endpoint, (traffic, factor) in {"/cart": (600, 1.1), "/search": (600, 1), "/idle": (0, 1)}.items():
        requests = rng.poisson(traffic * daily)
        seconds = requests * 0.2 * daily * np.where(TIMES > SLOWER, factor, 1) * rng.lognormal(0, 0.05, len(TIMES))
        for name, counts in {"requests_total": requests, "seconds_total": seconds}.items():
            labels = [{"name": "__name__", "value": name}, {"name": "endpoint", "value": endpoint}]
            points = zip(TIMES.tolist(), counts.cumsum().tolist(), strict=True)
            request.timeseries.add(labels=labels, samples=[{"timestamp": 1000 * at, "value": n} for at, n in points])
    return pa.compress(request.SerializeToString(), "snappy", asbytes=True)


@pytest.fixture(scope="module")
def url(tool, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    (folder / "prometheus.yml").write_text("{}")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [tool("prometheus"), f"--web.listen-address={address}", "--web.enable-remote-write-receiver"]
    command += ["--storage.tsdb.min-block-duration=10d", "--log.level=error"]
    with subprocess.Popen(command, cwd=folder) as server, httpx.Client(base_url=f"http://{address}") as client:
        try:
            deadline = time.monotonic() + 120
            while server.poll() is None and time.monotonic() < deadline:
                with suppress(httpx.TransportError):
                    if client.get("/-/ready").is_success:
                        break
                time.sleep(0.1)
            headers = {"Content-Type": "application/x-protobuf", "Content-Encoding": "snappy"}
            client.post("/api/v1/write", content=history(), headers=headers, timeout=60).raise_for_status()
            yield f"http://{address}"
        finally:
            server.kill()


def test_a_range_of_more_points_than_prometheus_allows_has_each_point_once(url):
    [series] = Prometheus(url).series("time()", END - 25_001, END, 2)
    assert series.times.tolist() == series.values.tolist() == [*range(END - 25_000, END, 2)]


def test_series_keep_their_labels_and_what_is_not_a_number_is_a_gap(url):
    series = Prometheus(url).series(LATENCY, END - HOUR, END, MINUTE)
    assert {one.name("x"): len(one.times) for one in series} == {"x{endpoint=/cart}": 60, "x{endpoint=/search}": 60}


def test_a_wrong_query_gets_the_words_of_prometheus_and_a_bare_counter_a_warning(url, caplog):
    with pytest.raises(SourceError, match=r"answered 400 .*parse error.*Correct the query"):
        Prometheus(url).series("rate(", END - HOUR, END, MINUTE)
    Prometheus(url).series("requests_total", END - HOUR, END, MINUTE)
    assert "Ask for its rate()" in caplog.text


def test_a_service_without_profiles_gets_its_slower_endpoint_reported_with_the_cause(url, perfsift):
    changes = {"flag-6": SLOWER - 5 * HOUR, "flag-7": SLOWER}
    records = [{"time": format_time(at), "kind": "config", "id": id, "title": "Flip"} for id, at in changes.items()]
    Path("changes.jsonl").write_text("\n".join(map(json.dumps, records)))
    metrics = [
        {"name": "latency", "unit": "s", "prometheus": url, "query": LATENCY},
        {"name": "rps", "prometheus": url, "query": "sum(rate(requests_total[5m]))", "higher_is_better": True},
    ]
    service = {"changes": "changes.jsonl", "metrics": metrics, "scans": [{"name": "steps"}]}
    Path("pipeline.yaml").write_text(json.dumps({"services": {"shop": service}}))
    assert perfsift("scan", "--replay-from", format_time(END - DAY), "--as-of", format_time(END)).status == 0

    report = json.loads(perfsift("report", "--format", "json").out)
    [found] = report["regressions"]
    assert (report["complete"], report["scans"][0]["series"]) == (True, 3)
    assert (found["metric"], found["subroutine"]) == ("latency", "latency{endpoint=/cart}")
    assert (found["before"], found["after"] / found["before"]) == pytest.approx((0.2, 1.1), rel=0.04)
    assert parse_time(found["started"]) == pytest.approx(SLOWER, abs=10 * MINUTE)
    assert found["causes"][0]["id"] == "flag-7"

    quiet = json.loads(perfsift("explain", "--service", "shop", "latency{endpoint=/search}", "--format", "json").out)
    assert (quiet["regressions"], quiet["unit"]) == ([], "s")
    assert 0 < quiet["scans"][0]["smallest_change"]["inclusive"] < 0.02
    assert "names 2 series" in perfsift("explain", "--service", "shop", "latency").err


def test_counts_of_requests_are_copied_once_and_for_the_time_that_has_samples(url, tmp_path):
    store, start = Store(tmp_path), END - 2 * HOUR
    service = Service(requests={"prometheus": url, "query": "rate(requests_total[90s])"})
    for minutes in (range(30), range(30, 60), ()):
        if minutes:
            counts = {(start + MINUTE * minute, ("main",)): 1 for minute in minutes}
            store.write("shop", [Profile.from_counts(counts, origin=str(minutes))], service.bin)
        pull_requests(store, "shop", service, END)
    length = HOUR + MINUTE  # a step past the samples
    [counter] = Prometheus(url).series('requests_total{endpoint="/cart"}', start, start + length + 1, MINUTE)
    first, last = counter.values[[0, -1]]
    assert store.merged("shop", type="requests")["[endpoint=/cart]",] == pytest.approx(last - first, rel=0.005)
