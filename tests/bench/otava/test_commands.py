import json
import re
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from perfsift.bench.otava import grafana
from perfsift.bench.otava.settings import Settings
from perfsift.core.units import DAY

TIMES = [int(time.time()) // DAY * DAY - (41 - day) * DAY for day in range(40)]
SETTINGS = """
templates:
  base: {type: csv, file: runs.csv, attributes: [commit], metrics: {rps: {scale: 1e-3}, p99: {direction: 1}}}
  latency: {attributes: [version], metrics: {p99: {direction: -1, column: slowest}}}
tests:
  api: {inherit: [base, latency], file: null}
  plain: {type: csv, file: odd.csv, time_column: day, attributes: [], metrics: [rps],
    csv_options: {delimiter: ";", quote_char: "'"}}
  branches: {type: csv, file: branches.csv, attributes: [commit], metrics: [rps]}
  web: {type: json, file: runs.json, base_branch: main}
  disk: {type: histostat, file: latencies.csv}
  shop:
    type: graphite
    prefix: perf.%{BRANCH}.shop
    tags: [nightly]
    annotate: ["of:%{GRAPHITE_PREFIX}", "%{GRAPHITE_PATH_COMPONENTS}"]
    metrics: {rps: {suffix: client.rps}, p99: {suffix: server.p99, direction: -1, annotate: [slow]}}
test_groups: {nightly: [plain, api], api: [api]}
"""


def write_rows(name, header, rows, delimiter=","):
    Path(name).write_text("".join(delimiter.join(map(str, row)) + "\n" for row in [header, *rows]))


def changes(outcome):
    return [
        (one["metric"], one["index"])
        for line in outcome.out.splitlines()
        for groups in json.loads(line).values()
        for group in groups
        for one in group["changes"]
    ]


@pytest.fixture(autouse=True)
def files(alone, steps):
    rps, p99, rows = steps(20, 0.8), steps(30, 0.97), range(40)
    days = [datetime.fromtimestamp(one, UTC) for one in TIMES]
    Path("otava.yaml").write_text(SETTINGS)
    runs = [(f"{days[n]:%Y.%m.%d %H:%M:%S} +0100", f"c{n}", f"v{n}", rps[n], p99[n]) for n in rows]
    write_rows("runs.csv", ["time", "commit", "version", "rps", "slowest"], runs)
    write_rows("odd.csv", ["day", "note", "rps"], [(days[n].date(), "'a;b'", p99[n]) for n in rows], ";")
    branched = [(TIMES[n], f"c{n}", name, own[n]) for n in rows for name, own in (("main", p99), ("fix", rps))]
    write_rows("branches.csv", ["time", "commit", "branch", "rps"], branched)
    records = [
        {"timestamp": at, "metrics": [{"name": "rps", "value": value}], "attributes": {"branch": name}}
        for at, _, name, value in branched
    ]
    Path("runs.json").write_text(json.dumps(records))
    intervals = [(f"Tag={tag}", n + 0.5, 1, rps[n], *[p99[n]] * 11) for n in rows for tag in ("read", "write")]
    write_rows("latencies.csv", ["#[StartTime: 1700000000.123 (seconds since epoch)]"], intervals)
    return rps, p99


@pytest.fixture
def graphite(serve, files, monkeypatch):
    series = {"perf.main.shop.client.rps": files[0], "perf.main.shop.server.p99": [*files[1][:5], None, *files[1][6:]]}

    def event(n):
        data = {"test_owner": "", "test_name": "", "run_id": f"r{n}", "status": "", "start_time": TIMES[n]}
        data |= {"end_time": TIMES[n], "version": f"v{n}", "branch": "main", "commit": f"c{n}<b>"}
        return {
            "what": "Performance Test",
            "when": TIMES[n] + 600,
            "data": repr(data),
            "tags": ["nightly", "main", f"v{n}"],
        }

    def answer(request):
        start, end = (request.query[key][0] for key in ("from", "until"))
        start, end = int(start) if start.isdecimal() else 0, int(end) if end.isdecimal() else 2**32
        if request.path == "/render":
            points = {
                name: [one for one in zip(series[name], TIMES, strict=True) if start < one[1] <= end] for name in series
            }
            return 200, [
                {"target": name, "datapoints": points[name]} for name in request.query["target"] if name in series
            ]
        tags = set(request.query["tags"][0].split())
        return 200, [one for one in map(event, range(40)) if start <= one["when"] <= end and tags <= set(one["tags"])]

    monkeypatch.setenv("GRAPHITE_ADDRESS", serve(answer))


@pytest.fixture
def annotations(serve, monkeypatch):
    """Those of a Grafana that, like the real one, wants its password and a body declared as JSON."""
    stored = []

    def answer(request):
        if request.headers.get("Authorization") != "Basic YWRtaW46YWRtaW4=":
            return 401, {"message": "Invalid username or password"}
        if request.method == "POST":
            if request.headers["Content-Type"] != "application/json":
                return 400, {"message": "bad request data"}
            stored.append(request.body | {"id": max([0] + [one["id"] for one in stored]) + 1})
        elif request.method == "DELETE":
            stored[:] = [one for one in stored if not request.path.endswith(f"/{one['id']}")]
        start, end = (int(request.query.get(key, [default])[0]) for key, default in (("from", 0), ("to", 2**50)))
        return 200, [
            one
            for one in stored
            if set(request.query.get("tags", ())) <= set(one["tags"]) and start <= one["time"] <= end
        ]

    monkeypatch.setenv("GRAFANA_ADDRESS", serve(answer))
    return stored


def test_output_and_annotations_are_those_of_the_real_otava(otava, real_otava, graphite, annotations):
    selections = [
        "nightly",
        "api --last 25 --metrics p99",
        "api -M 0.1",
        "api -P 0.2 --window 10",
        f"api --since {datetime.fromtimestamp(TIMES[9], UTC).date()} --until 5days",
        "branches --branch fix",
        "web",
        "web --branch fix",
        "disk --metrics read.count,read.p99",
        "shop --branch main",
        f"shop --branch main --since {TIMES[3]} --until {TIMES[36]} --attrs commit",
        "shop --branch main --since-commit c7<b> --until-version v35",
    ]
    commands = [f"analyze {one} --output json" for one in selections]
    commands += [
        f"analyze {one} --output {kind}"
        for one in (*selections[:3], selections[8], selections[9])
        for kind in ("log", "regressions_only")
    ]
    commands += [
        "list-tests",
        "list-tests nightly",
        "list-groups",
        "list-metrics api",
        "analyze shop --branch main --update-grafana",
    ]
    expected = real_otava(commands)
    theirs = sorted((one["time"], sorted(one["tags"])) for one in annotations)
    annotations.clear()
    assert dict(zip(commands, expected, strict=True)) == {one: otava(one).out for one in commands}
    assert all('"index"' in output for output in expected[: len(selections)])
    assert sorted((one["time"], sorted(one["tags"])) for one in annotations) == theirs != []


def test_annotations_follow_the_changes(otava, graphite, annotations, monkeypatch):
    Path("otava.yaml").write_text(SETTINGS.replace("%{GRAPHITE_PREFIX}", "%{TEST_NAME}/%{METRIC_NAME}"))
    tags = ["otava", "change-point", "test:shop", "metric:rps"]
    annotations += [{"id": 1, "time": TIMES[9] * 1000, "tags": tags}, {"id": 2, "time": 5000, "tags": tags}]
    annotations.append({"id": 3, "time": TIMES[9] * 1000, "tags": ["deploy"]})
    for _ in range(2):
        assert otava("analyze shop --branch main --update-grafana").status == 0
        assert [one["time"] // 1000 for one in annotations] == [5, TIMES[9], TIMES[20], TIMES[30]]
    assert re.fullmatch(r"rps -\d+\.\d% \(regression\), .*commit c20&lt;b&gt;", annotations[2]["text"])
    assert "of:shop/rps" in annotations[2]["tags"]
    refused = otava("analyze shop --branch main --update-grafana --grafana-password hunter2")
    assert (refused.status, "Grafana answered 401" in refused.err, "hunter2" in refused.err) == (1, True, False)
    monkeypatch.setattr("sys.stdin", Path("otava.yaml").open())  # noqa: SIM115
    assert (otava("remove-annotations shop").status, len(annotations)) == (0, 4)
    assert (otava("remove-annotations --force").status, [one["id"] for one in annotations]) == (0, [3])


def test_slack_hears_of_changes_and_of_tests_without_data(otava, serve, monkeypatch):
    posts, answers = [], [(429, {}, ("Retry-After", "0"))]

    def answer(request):
        if answers:
            return answers.pop()
        posts.append(request)
        return 200, {"ok": True}

    monkeypatch.setenv("SLACK_API_URL", serve(answer))
    monkeypatch.setattr("perfsift.notify.slack.time.sleep", lambda _: None)
    Path("otava.yaml").write_text(SETTINGS.replace("plain", "<!here>") + "slack: {token: xoxb-secret}")
    Path("odd.csv").unlink()
    assert otava("analyze nightly --notify-slack #a #b").status == 1
    assert [(one.path, one.body["channel"]) for one in posts] == [
        ("/chat.postMessage", name) for name in ("#a", "#a", "#b", "#b")
    ]
    assert posts[0].headers["Authorization"] == "Bearer xoxb-secret"
    lacking, found = (json.dumps(one.body["blocks"]) for one in posts[:2])
    assert "&lt;!here&gt;" in lacking
    assert re.search(r":red_circle: \*rps\*: -20%.*:large_blue_circle: \*p99\*: -\d\.\d%", found)
    posts.clear()
    otava(f"analyze api --notify-slack #a --cph-report-since {TIMES[25]}")
    otava("analyze api --notify-slack #a -M 0.3")
    assert [re.findall(r":\w+_circle:", json.dumps(one.body)) for one in posts] == [[":large_blue_circle:"]]
    answers.append((200, {"ok": False, "error": "invalid_auth xoxb-secret"}))
    refused = otava("analyze api --notify-slack #a")
    assert (refused.status, "invalid_auth" in refused.err, "xoxb" in refused.err) == (1, True, False)


def test_slack_gets_the_latest_of_too_many_changes(otava, serve, monkeypatch):
    posts = []
    monkeypatch.setenv("SLACK_API_URL", serve(lambda request: (200, {"ok": not posts.append(request.body["blocks"])})))
    monkeypatch.setattr("perfsift.notify.slack.time.sleep", lambda _: None)
    write_rows("odd.csv", ["day", "rps"], [(TIMES[0] + n, 2 ** (n // 10 % 3) + n % 2 / 100) for n in range(1000)], ";")
    assert otava("analyze plain --notify-slack #a --slack-token x --window 20").status == 0
    assert [len(blocks) <= 50 for blocks in posts] == [True] * 3
    assert "earlier runs with changes" in json.dumps(posts[0])
    assert "00:16:30" in json.dumps(posts[-1][-2])


def test_hunters_dialect(otava, graphite, monkeypatch, tmp_path):
    Path(".hunter").mkdir()
    Path(".hunter/conf.yaml").write_text(
        "graphite: {url: ${GRAPHITE_ADDRESS}}\ntests: {shop: {type: graphite, tags: [nightly], prefix: perf.old.shop,\n"
        '  branch_prefix: "perf.%{BRANCH}${NOTHING}.${SUITE:-shop}", metrics: {rps: {suffix: client.rps}}}}'
    )
    assert changes(otava("analyze shop --branch main --output json")) == [("rps", 20)]
    assert "Graphite has no series such as perf.old.shop.client.rps" in otava("analyze shop").err
    hunter = Settings.load(None, {"graphite.url": "http://graphs.example/"})
    assert (grafana.connect(hunter).url, grafana.own_tags(hunter, None)[0]) == ("http://graphs.example:3000/", "hunter")


def test_variables_matter_only_where_they_are_used(otava, monkeypatch):
    Path("mine.yaml").write_text(SETTINGS.replace("file: runs.csv", "file: ${DATA}/runs.csv") + "slack: {token: ${NO}}")
    assert otava("analyze plain --config-file mine.yaml").status == 0
    monkeypatch.setenv("OTAVA_CONFIG", "mine.yaml")
    assert "mine.yaml: tests.api: the variable DATA is not set" in otava("analyze api").err
    Path("a: {b}").symlink_to(".")
    monkeypatch.setenv("DATA", "a: {b}")
    assert changes(otava("analyze api --output json")) == [("rps", 20), ("p99", 30)]


def test_a_flag_beats_the_environment_which_beats_the_file(monkeypatch):
    Path("otava.yaml").write_text("postgres: {port: 1, database: 010, username: no}")
    assert [Settings.load(None, {}).service(f"postgres.{key}") for key in ("database", "username")] == ["010", "no"]
    monkeypatch.setenv("POSTGRES_PORT", "2")
    assert [Settings.load(None, {"postgres.port": flag}).service("postgres.port") for flag in (None, "3")] == ["2", "3"]


@pytest.mark.parametrize(
    ("command", "edit", "words"),
    [
        ("analyze nothing", None, "no test or group 'nothing'"),
        ("analyze api --since 2026-13-45", None, "--since: '2026-13-45' is not a date"),
        ("analyze api --window 1", None, "window must be at least 2"),
        ("analyze api -P 0 --orig-edivisive true", None, "max_pvalue must be above 0"),
        ("analyze api --last -3", None, "--last takes a number"),
        ("analyze shop", ("otava.yaml", "\ntests:", "\ngraphite: {url: [a]}\ntests:"), "must be a single value"),
        ("analyze api --metrics nothing", None, "none of these metrics"),
        ("analyze api --branch main", None, "there is no column 'branch'"),
        ("analyze branches", None, "several branches ('fix', 'main')"),
        ("analyze shop", None, "`graphite.url` is not set"),
        ("analyze api --update-bigquery", None, "does not support BigQuery"),
        ("analyze web", ("otava.yaml", "type: json", "type: bigquery"), "does not support BigQuery"),
        ("analyze api", ("otava.yaml", "direction: -1", "direction: down"), "tests.api.metrics.p99.direction"),
        ("analyze api", ("otava.yaml", "[base,", "[bass,"), "there is no template 'bass'"),
        ("analyze api", ("otava.yaml", "\ntests:", "\ntests: ["), "is not valid YAML"),
        ("analyze api", ("runs.csv", "v7,", "v7,x"), "runs.csv:9: 'x"),
        ("analyze web", ("runs.json", '"value": ', '"values": '), "runs.json: record 1"),
        ("analyze disk", ("latencies.csv", "StartTime", "Start"), "StartTime"),
        ("analyze api --until 2001-01-01 --since 2000-01-01 --fail-on-regression", None, "cannot be judged"),
        ("validate", None, "INVALID"),
    ],
)
def test_failures_are_explained_and_fail_the_command(otava, command, edit, words):
    if edit:
        Path(edit[0]).write_text(Path(edit[0]).read_text().replace(*edit[1:]))
    outcome = otava(command)
    assert (outcome.status, words in outcome.err) == (1, True), outcome.err


def test_one_failure_does_not_stop_the_other_tests(otava):
    Path("odd.csv").unlink()
    outcome = otava("analyze nightly --output json --fail-on-regression")
    assert (outcome.status, changes(outcome)) == (1, [("rps", 20), ("p99", 30)])


def test_validate_loads_every_test(otava):
    Path("otava.yaml").write_text(re.sub(r"  branches:.*\n|  shop:[\s\S]*?}}\n", "", SETTINGS))
    assert otava("validate")[::2] == (0, "perfsift: checked 4 tests: VALID\n")
    assert otava("list-metrics disk").out.split()[:2] == ["read.count", "read.min"]


@pytest.mark.parametrize("flags", ["--orig-edivisive true", "--method default"])
def test_other_methods_and_the_gate(otava, flags):
    outcome = otava(f"analyze api --metrics rps --output json {flags} --fail-on-regression")
    assert (outcome.status, changes(outcome)) == (3, [("rps", 20)])


def test_a_test_that_is_too_long_for_its_method_is_a_failure(otava):
    write_rows("odd.csv", ["day", "rps"], [(TIMES[0] + n, n % 7) for n in range(3001)], ";")
    outcome = otava("analyze plain --orig-edivisive true")
    assert (outcome.status, "too much data" in outcome.err) == (1, True)


def test_regressions_compares_stable_stretches(otava):
    worse = otava("regressions api --since-commit c3 --fail-on-regression")
    assert worse.status == 3
    assert re.fullmatch(r"api:\n    rps {13}: +\S+ --> +\S+ \( -\d+\.\d%\)\nRegressions in 1 test found\n", worse.out)
    assert otava("regressions api --since-version v25")[:2] == (0, "api: OK\nNo regressions found!\n")
    assert "rps" in otava("regressions web --branch fix").out


@settings(derandomize=True, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck), database=None)
@given(
    st.sampled_from(
        [
            ("otava.yaml", "api"),
            ("otava.yaml", "web"),
            ("odd.csv", "plain"),
            ("runs.json", "web"),
            ("latencies.csv", "disk"),
        ]
    ),
    st.integers(0, 400),
    st.sampled_from(["", "[", "{", "}", ": ", "null", "&a ", "*a", "${", '"', ",", "\n", "-1e999", "[]", "=", "? "]),
)
def test_any_damage_gives_a_result_or_a_clear_error(otava, case, at, junk):
    path, text = Path(case[0]), Path(case[0]).read_text()
    path.write_text(text[:at] + junk + text[at + at % 7 :])
    outcome = otava(f"analyze {case[1]} --last 12 --output json" if case[1] != "api" else "list-metrics api")
    path.write_text(text)
    assert outcome.status == ("error: " in outcome.err)
