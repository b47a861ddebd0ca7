import base64
import gzip
import json
import re
from datetime import datetime

import numpy as np
import pytest

from perfsift.config.file import load_config
from perfsift.core.units import DAY, format_time
from perfsift.ingest.pprof import Pprof, message_classes
from perfsift.ingest.pprof.writing import pprof_bytes
from perfsift.store import Store
from tests.daemons import mock_api

START, BIN, BINS, SLOWER_FROM = 20_500 * DAY, 600, 40, 30
SPAN = ("--from", format_time(START - 2 * BIN), "--to", format_time(START + BINS * BIN))
SETTINGS = "services: {shop: {scans: [{name: steps, history: 4h, analysis: 2h, extended: 30m, every: 2h}]}}"
MergeRequest = message_classes(
    "querier.v1",
    {"Request": [(1, "type", "string"), (2, "selector", "string"), (3, "start", "int64"), (4, "end", "int64")]},
)["Request"]


class History:
    """What both servers hold: a profile on the very edge of each bin. Spans include both ends, as theirs do."""

    def __init__(self):
        chance, self.merges, self.fails_from = np.random.default_rng(1), 0, None
        self.profiles = [
            (
                START + number * BIN,
                {"service_name": "shop"} | ({"service_git_ref": "bbb" if is_slower else "aaa"} if number > 3 else {}),
                {
                    ("main", "search"): chance.poisson(9000),
                    ("main", "total"): chance.poisson(1500 if is_slower else 1000),
                }
                | {("main", f"task{task}"): chance.poisson(700) for task in range(9)},
            )
            for number in range(BINS)
            for is_slower in [number >= SLOWER_FROM]
        ]
        self.samples = sum(sum(counts.values()) for *_, counts in self.profiles)

    def matching(self, selector, start, end):
        matchers = re.findall(r'(\w+)="(.*?)"', selector)
        return [
            (labels, counts)
            for time, labels, counts in self.profiles
            if start <= time <= end and all(labels.get(key, "") == value for key, value in matchers)
        ]

    def series(self, *query):
        sets = {tuple(labels.items()) for labels, _ in self.matching(*query)}
        return [{"labels": [{"name": key, "value": value} for key, value in labels]} for labels in sets]

    def merged(self, *query):
        """As Pyroscope answers: only nanoseconds, a period of one second, and the end of the span as its time."""
        self.merges += 1
        found = [counts for _, counts in self.matching(*query)]
        counts = {stack: sum(counts[stack] for counts in found) for stack in found[0]} if found else {}
        message = Pprof.FromString(gzip.decompress(pprof_bytes(counts, 10**7, int(query[2]), int(query[2]))))
        for column in (message.sample_type, *(sample.value for sample in message.sample)):
            del column[0]
        message.period = 10**9
        return message.SerializeToString() if found else b""

    def pyroscope(self, asked):
        method = asked.path.removeprefix("/querier.v1.QuerierService/")
        if asked.headers["Content-Type"] == "application/proto" and method == "SelectMergeProfile":
            request = MergeRequest.FromString(asked.body)
            if self.fails_from and request.start >= self.fails_from * 1000:
                return 429, {"code": "resource_exhausted", "message": "too many queries"}, {"Retry-After": "0"}
            assert request.type == "process_cpu:cpu:nanoseconds:cpu:nanoseconds"
            return 200, self.merged(request.selector, request.start / 1000, request.end / 1000)
        query = json.loads(asked.body)
        assert query["end"] - query["start"] < DAY * 1000
        if method == "ProfileTypes":
            ids = ["process_cpu:samples:count:cpu:nanoseconds", "process_cpu:cpu:nanoseconds:cpu:nanoseconds"]
            return 200, {"profileTypes": [{"ID": id} for id in [*ids, "goroutines:goroutine:count:goroutine:count"]]}
        series = self.series(query["labelSelector"], query["start"] / 1000, query["end"] / 1000)
        return 200, {"series": series} if series else {}

    def parca(self, asked):
        if asked.path == "/api/profiles/types":
            type = {"name": "process_cpu", "sampleType": "samples", "sampleUnit": "count", "delta": True}
            return 200, {"types": [type | {"periodType": "cpu", "periodUnit": "nanoseconds"}]}
        given = {key.removeprefix("merge."): value for key, value in asked.query.items()}
        assert given["query"].startswith("process_cpu:samples:count:cpu:nanoseconds:delta{")
        query = given["query"], *(datetime.fromisoformat(given[key]).timestamp() for key in ("start", "end"))
        if not self.matching(*query):
            return 404, {"code": 5, "message": "No data found for the query"}
        if asked.path == "/api/profiles/query_range":
            return 200, {"series": [{"labelset": labels} for labels in self.series(*query)]}
        assert (given["mode"], given["report_type"]) == ("MODE_MERGE", "REPORT_TYPE_PPROF")
        return 200, {"pprof": base64.b64encode(gzip.compress(self.merged(*query))).decode()}


def stored():
    store = Store.of(load_config())
    return store.profile("shop").samples, [deploy.revision for deploy in store.deploys("shop", BIN)]


def test_a_broken_import_goes_on_where_it_stopped_and_ends_with_the_regression(perfsift, tmp_path):
    (tmp_path / "pipeline.yaml").write_text(SETTINGS)
    history = History()
    with mock_api(history.pyroscope) as url:
        history.fails_from = START + 25 * BIN
        broken = perfsift("import", "pyroscope", url, "--service", "shop", *SPAN)
        assert (broken.status, "429 (too many queries)" in broken.err) == (10, True)
        history.fails_from, history.merges = None, 0
        whole = perfsift("import", "pyroscope", url, "--service", "shop", *SPAN)
        assert (whole.status, history.merges) == (0, 2 * 12 + 6)  # one step has two revisions
        assert re.search(r"\ntotal got slower .*\n1 open regression", whole.out, re.DOTALL)
        assert "Stored" not in perfsift("import", "pyroscope", url, "--service", "shop", *SPAN).out
    assert stored() == (history.samples, ["aaa", "bbb"])


def test_parca_gives_the_same(perfsift):
    history = History()
    with mock_api(history.parca) as url:
        words = ("import", "parca", url, "--service", "shop", *SPAN, "--no-scan")
        assert "--selector" in perfsift(*words).err
        assert perfsift(*words, "--selector", '{service_name="shop"}').status == 0
    assert stored() == (history.samples, ["aaa", "bbb"])


@pytest.mark.parametrize(
    ("words", "remedy"),
    [(("--service", "shpo"), "Check --selector"), (("--service", "shop", "--type", "wall"), "`--type cpu`")],
)
def test_an_import_that_finds_nothing_says_what_to_change(perfsift, words, remedy):
    with mock_api(History().pyroscope) as url:
        outcome = perfsift("import", "pyroscope", url, *words, *SPAN)
    assert (outcome.status, remedy in outcome.err) == (8, True)


def test_following_takes_each_bin_once_it_is_over(perfsift, tmp_path, monkeypatch):
    (tmp_path / "pipeline.yaml").write_text(SETTINGS)
    history, now = History(), [START + (BINS - 2.5) * BIN]

    def sleep(seconds):
        if now[0] > START + BINS * BIN:
            raise KeyboardInterrupt
        now[0] += seconds

    monkeypatch.setattr("perfsift.cli.import_.time", type("Clock", (), {"time": lambda: now[0], "sleep": sleep}))
    with mock_api(history.pyroscope) as url:
        outcome = perfsift(
            "import", "pyroscope", url, "--service", "shop", "--from", format_time(START + 34 * BIN), "--follow"
        )
    assert outcome.out.count("Stored") == 4
    assert stored()[0] == sum(sum(counts.values()) for *_, counts in history.profiles[34:])
