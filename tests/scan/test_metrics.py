"""Whole scans of service metrics, read from a table."""

import json
from pathlib import Path

import numpy as np
import pytest

from perfsift.config import Service
from perfsift.config.file import load_config
from perfsift.config.metrics import Metric
from perfsift.core.errors import ConfigError
from perfsift.core.units import DAY, HOUR, MINUTE, format_time, parse_time
from perfsift.scan.runner import plan_scans, run_plan
from perfsift.state import State

END = parse_time("2026-03-30")
START = END - 2 * DAY
TIMES = np.arange(END - 18 * DAY, END, 10 * MINUTE)
DAILY = np.exp(0.5 * np.sin(2 * np.pi * TIMES / DAY))


def during(factor, start=START, end=END, times=TIMES):
    return np.where((times >= start) & (times < end), factor, 1)


def noisy(values, seed=1):
    return values * np.random.default_rng(seed).lognormal(0, 0.01, len(values))


def write_table(path, times, columns):
    rows = zip(map(format_time, times), *columns.values(), strict=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [["time", *columns], *rows]))


def scanned(config, first, last):
    results = list(run_plan(config, plan_scans(config, last, first)))
    assert [(one.error, one.run.problem) for one in results if one.error or one.run.problem] == []
    return results, State.of(config).regressions.all()


@pytest.fixture
def scan(tmp_path):
    """Replays the hours after START. `rps` is a throughput."""

    def replay(columns, first=8, last=10, **settings):
        write_table(tmp_path / "metrics.csv", TIMES, columns)
        metrics = [{"name": name, "table": "metrics.csv", "higher_is_better": name == "rps"} for name in columns]
        service = {"metrics": [metric | settings for metric in metrics], "scans": [{"name": "steps"}]}
        (tmp_path / "pipeline.yaml").write_text(json.dumps({"services": {"shop": service}}))
        return scanned(load_config(tmp_path / "pipeline.yaml"), START + first * HOUR, START + last * HOUR)

    return replay


@pytest.mark.parametrize(
    ("name", "values", "before", "after"),
    [
        ("latency", noisy(0.2 * during(1.05) * DAILY), 0.2, 0.21),
        ("rps", noisy(900 * during(0.9) * DAILY), 900, 810),
        ("rps", noisy(900 * during(0.0)), 900, 0),
        ("errors", during(4) - 1.0, 0, 3),
        ("memory", 2.0**30 * during(1.5), 2**30, 1.5 * 2**30),
        ("margin", noisy(-5.0 * during(0.5)), -5, -2.5),
        ("p99", noisy(100 * during(1.05)) * np.where(np.arange(len(TIMES)) % 37, 1, 50), 100, 105),
    ],
)
def test_a_change_for_the_worse_is_reported_once_in_its_own_unit(scan, name, values, before, after):
    results, [found] = scan({name: values})
    assert (found.measure.kind, found.measure.name, found.status) == ("metric", name, "open")
    assert found.started == pytest.approx(START, abs=10 * MINUTE)
    assert (found.before, found.after) == pytest.approx((before, after), rel=0.015, abs=1e-6)
    assert [(one.run.reported, dict(one.run.removed)) for one in results] == [(1, {}), (0, {"same-regression": 1})]


def test_improvements_seasons_incidents_and_small_changes_are_not_reported(scan):
    weekend = np.where((TIMES // DAY + 3) % 7 >= 5, 0.6, 1)  # START is a Saturday's first minute
    columns = {
        "faster": noisy(during(0.8)),
        "rps": noisy(900 * DAILY * weekend),
        "incident": noisy(during(2, end=START + 3 * HOUR)),
        "small": noisy(during(1.015)),
        "flat": np.zeros(len(TIMES)),
        "blips": 1.0 * np.isin(TIMES, START + HOUR * np.array([1, 4, 7])),
    }
    results, regressions = scan(columns)
    assert regressions == []
    assert {"went-away", "threshold"} <= results[0].run.removed.keys()


@pytest.mark.parametrize(
    ("settings", "reports"), [({"threshold": 11}, 0), ({"threshold": 9}, 1), ({"relative_threshold": "11%"}, 0)]
)
def test_a_metric_has_its_own_threshold(scan, settings, reports):
    assert len(scan({"latency": noisy(100 * during(1.1))}, **settings)[1]) == reports


def test_a_regression_keeps_its_id_until_it_recovers(scan):
    columns = {"rps": noisy(900 * DAILY * during(0.8, end=START + 20 * HOUR))}
    _, [first] = scan(columns)
    results, [later] = scan(columns, 22, 28)
    assert (later.id, later.status, later.life.recovered) == (first.id, "recovered", START + 20 * HOUR)
    assert [one.id for result in results for one in result.news] == [first.id]


@pytest.mark.parametrize(("name", "worst", "left"), [("latency", 200, 150), ("rps", 60, 80)])
def test_a_partial_fix_lowers_the_figures(scan, name, worst, left):
    fixed = START + 16 * HOUR
    values = 100 * during(worst / 100, end=fixed) * during(left / 100, fixed)
    _, [found] = scan({name: noisy(values)}, 8, 26)
    assert (found.status, found.life.eased) == ("open", (pytest.approx(fixed, abs=HOUR),))
    assert (found.before, found.after, found.at_peak.after) == pytest.approx((100, left, worst), rel=0.02)
    assert np.mean(found.trace.values[-12:]) == pytest.approx(left, rel=0.02)


def test_a_slow_return_is_a_recovery(tmp_path):
    began = END - 16 * DAY
    values = noisy(np.interp(TIMES, [began - 1, began, began + DAY, END - DAY], [100, 110, 110, 100]))
    write_table(tmp_path / "metrics.csv", TIMES, {"latency": values})
    service = {"metrics": [{"name": "latency", "table": "metrics.csv"}], "scans": [{"name": "steps", "history": "1d"}]}
    (tmp_path / "pipeline.yaml").write_text(json.dumps({"services": {"shop": service}}))
    config = load_config(tmp_path / "pipeline.yaml")
    scanned(config, None, began + 8 * HOUR)
    _, [halfway] = scanned(config, None, began + 8 * DAY)
    assert (halfway.status, halfway.after) == ("open", pytest.approx(105, abs=1))
    assert scanned(config, None, END - 2 * DAY)[1][0].status == "recovered"


def test_a_lull_in_errors_or_the_end_of_an_incident_is_no_recovery(scan):
    errors = np.random.default_rng(2).poisson(0.2 * during(10)) * during(0.5, START + 14 * HOUR, START + 22 * HOUR)
    latency = noisy(during(1.1, START + 2 * HOUR) * during(2, START + 10 * HOUR, START + 17 * HOUR))
    _, regressions = scan({"errors": errors, "latency": latency}, 8, 26)
    earliest = {one.measure.name: one.status for one in reversed(regressions)}
    assert earliest == {"errors": "open", "latency": "open"}


def test_a_damaged_file_is_named_and_fetched_again(scan, tmp_path, caplog):
    columns = {"latency": noisy(during(1.1))}
    _, first = scan(columns, 8, 8)
    damaged = max(tmp_path.glob("store/metrics/shop/*/*.parquet"))
    damaged.write_bytes(damaged.read_bytes()[:99])
    assert scan(columns, 8, 8)[1] == first
    assert f"{damaged}: damaged" in caplog.text


def test_metrics_that_change_together_are_one_report(scan):
    columns = {"p99": during(1.5), "rps": during(0.9), "memory": during(1.2, START + 90 * MINUTE)}
    _, regressions = scan({name: noisy(values, seed) for seed, (name, values) in enumerate(columns.items())})
    assert {one.measure.name: [member.measure.name for member in one.metrics] for one in regressions} == {
        "p99": ["rps"],
        "memory": [],
    }


def with_latency(fleet, factor, start, end=None):
    times = np.arange(fleet.fleet.end - 16 * DAY, fleet.fleet.end, 10 * MINUTE)
    latency = noisy(during(factor, start, end or fleet.fleet.end, times))
    write_table(fleet.folder / "metrics.csv", times, {"latency": latency})
    service: Service = fleet.config.service(fleet.fleet.service)
    metrics = (Metric(name="latency", table=fleet.folder / "metrics.csv"),)
    service = service.model_copy(update={"metrics": metrics, "scans": service.scans[:1]})
    fleet.config = fleet.config.model_copy(update={"services": {fleet.fleet.service: service}})


@pytest.mark.parametrize(("factor", "hours", "reports"), [(1.03, 0, 1), (1.03, 3, 2), (3, 0, 2)])
def test_a_subroutine_explains_a_metric_that_moved_with_it_and_within_its_reach(trial, factor, hours, reports):
    fleet = trial("own_code")
    start = fleet.planted[0].start
    with_latency(fleet, factor, start + hours * HOUR)
    _, regressions = scanned(fleet.config, start + 7 * HOUR, start + 11 * HOUR)
    [subroutine] = [one for one in regressions if one.measure.has_stacks]
    assert len(regressions) == reports
    assert [one.measure.name for one in subroutine.metrics] == ["latency"] * (2 - reports)


def test_a_metric_that_was_reported_first_is_merged_later_and_let_go_if_it_outlasts_the_fix(trial):
    fleet = trial("fixed_later")
    [planted] = fleet.planted
    with_latency(fleet, 1.03, planted.start)
    fleet.set(threshold=0.5)
    _, [alone] = scanned(fleet.config, None, planted.start + 7 * HOUR)
    fleet.set(threshold=0.0001)
    _, [merged, subroutine] = scanned(fleet.config, None, planted.start + 9 * HOUR)
    assert (merged.id, merged.status, merged.life.merged_into) == (alone.id, "merged", subroutine.id)
    assert [one.id for one in subroutine.metrics] == [alone.id]

    scanned(fleet.config, None, planted.recovered + 9 * HOUR)
    _, [again, fixed] = scanned(fleet.config, None, planted.recovered + 30 * HOUR)
    assert (again.id, again.status, again.life.merged_into) == (alone.id, "open", None)
    assert (fixed.status, fixed.metrics) == ("recovered", ())


def test_a_metric_without_points_cannot_be_judged_and_says_so(perfsift):
    write_table(Path("metrics.csv"), TIMES[:9], {"latency": range(9)})
    Path("pipeline.yaml").write_text("services: {shop: {metrics: [{name: latency, table: metrics.csv}]}}")
    assert perfsift("scan", "--as-of", format_time(END)).status == 0
    report = json.loads(perfsift("report", "--format", "json").out)
    assert not report["complete"]
    assert all("the points of the metric latency stop at 2026-03-12" in run["problem"] for run in report["scans"])


@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        ("{name: a}", "has 0 sources"),
        ("{name: a, prometheus: 'http://127.0.0.1:9'}", "Add `query`"),
        ("{name: a, table: t.csv, query: up}", "`query` does not go with `table`"),
        ("{name: gcpu, table: t.csv}", "cannot name a metric"),
        ("{name: a, table: t.csv}, {name: a, table: u.csv}", "two metrics are named 'a'"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, metrics, words):
    (tmp_path / "pipeline.yaml").write_text(f"services: {{shop: {{metrics: [{metrics}]}}}}")
    with pytest.raises(ConfigError, match=words):
        load_config(tmp_path / "pipeline.yaml")
