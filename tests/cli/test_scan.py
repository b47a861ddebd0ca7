import json
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from perfsift.core.runs import ScanRun
from perfsift.core.units import format_time
from perfsift.queries.awaiting import SCHEDULE_LOCK
from perfsift.scan.scanner import Scanner
from perfsift.state import State
from perfsift.store import Store

T = 1_772_409_600
SCAN = "{name: steps, threshold: 2%, history: 2h, analysis: 20m, extended: 10m}"
SETTINGS = f"services:\n  shop:\n    bin: 1m\n    scans: [{SCAN}]\n"
NOW = format_time(T + 150 * 60)


@pytest.fixture
def shop(perfsift):
    """150 minutes of a service in which `pay` doubles at minute 130."""
    random, rows = np.random.default_rng(5), ["time,stack,count"]
    for minute in range(150):
        for name in ("pay", "list", "show", "find", "send"):
            count = random.poisson(2000 if name == "pay" and minute >= 130 else 1000)
            rows.append(f"{format_time(T + 60 * minute)},main (app.py);{name} (app.py),{count}")
    Path("samples.csv").write_text("\n".join(rows))
    Path("pipeline.yaml").write_text(SETTINGS)
    assert perfsift("ingest", "--service", "shop", "samples.csv").status == 0


def regressions(perfsift):
    return json.loads(perfsift("report", "--format", "json").out)["regressions"]


def test_a_finding_exits_0_unless_asked_and_is_reported_once(perfsift, shop):
    status, out, _ = perfsift("scan", "--as-of", NOW)
    assert (status, "new: pay (app.py)" in out) == (0, True)
    [found] = regressions(perfsift)
    assert (found["subroutine"], found["file"], found["causes"]) == ("pay", "app.py", [])
    assert (found["started"], found["reported"], found["status"]) == (format_time(T + 130 * 60), NOW, "open")
    assert (found["before"], found["after"]) == pytest.approx((1 / 5, 2 / 6), abs=0.005)
    assert perfsift("scan", "--as-of", NOW, "--fail-on-regression").status == 3
    assert perfsift("report", "--fail-on-regression").status == 3
    assert regressions(perfsift) == [found]


def test_each_scan_of_a_replay_sees_only_its_own_past(perfsift, shop):
    perfsift("scan", "--replay-from", format_time(T + 60 * 60), "--as-of", format_time(T + 129 * 60))
    status, out, _ = perfsift("report", "--fail-on-regression")
    assert status == 0
    assert out.splitlines() == [
        "No open regressions, as of 2026-03-02T02:09:00Z.",
        "shop/steps: only 1h 39m of the 2h of history exists.",
    ]


@pytest.mark.parametrize(
    ("minute", "words"),
    [
        (35, "too little history: 5 periods"),
        (200, "the samples stop at 2026-03-02T02:30"),
        (900, "there are no samples from"),
        (900, "the newest are from 2026-03-02T02:29"),
    ],
)
def test_too_little_data_is_said_and_is_never_a_clean_bill(perfsift, shop, minute, words):
    as_of = format_time(T + 60 * minute)
    for status, out, _ in (perfsift("scan", "--as-of", as_of), perfsift("report")):
        assert (status, words in out, "regression" in out) == (0, True, False)
    assert perfsift("scan", "--as-of", as_of, "--fail-on-regression").status == 8


def test_before_any_scan_or_sample_it_says_so(perfsift):
    assert perfsift("scan").status == 8
    assert "no samples yet" in perfsift("report").out
    assert list(Path().iterdir()) == []
    Path("pipeline.yaml").write_text(SETTINGS)
    assert "shop/steps has not run yet" in perfsift("report").out


@pytest.mark.parametrize("key", ["repo", "changes"])
def test_one_services_failure_is_named_and_the_others_go_on(perfsift, shop, key):
    Path("pipeline.yaml").write_text(SETTINGS.replace("services:", f"services:\n  mail: {{{key}: gone}}"))
    status, _, err = perfsift("scan", "--as-of", NOW)
    assert (status, err.count("error"), "gone: " in err) == (5, 1, True)
    assert len(regressions(perfsift)) == 1
    assert "mail/steps could not check for slowdowns" in perfsift("report").out


def test_a_crash_in_one_service_does_not_stop_the_others(perfsift, shop, monkeypatch):
    Path("pipeline.yaml").write_text(SETTINGS.replace("services:", "services:\n  mail: {}"))
    run_once = Scanner.run_once
    monkeypatch.setattr(
        Scanner, "run_once", lambda self, *turn: 1 / 0 if self.name == "mail" else run_once(self, *turn)
    )
    status, _, err = perfsift("scan", "--as-of", NOW)
    assert (status, "mail: ZeroDivisionError" in err, "Traceback" in err) == (1, True, True)
    assert len(regressions(perfsift)) == 1
    assert "mail/steps could not check for slowdowns" in perfsift("report").out


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--service", "shpo"], 4, "no service named 'shpo'. The services are: shop."),
        (["--as-of", "yesterday"], 2, "not an ISO 8601 time"),
        (["--replay-from", "2026-04-01", "--as-of", NOW], 4, "begin after it ends"),
        (["--config", "none.yaml"], 5, "none.yaml: cannot read it"),
    ],
)
def test_bad_arguments_get_one_message(perfsift, shop, words, status, message):
    outcome = perfsift("scan", *words)
    assert (outcome.status, outcome.out, message in outcome.err) == (status, "", True)


def test_commit_times_serve_without_deploy_records(perfsift, shop):
    git = ["git", "-C", "repo", "-c", "user.name=Team", "-c", "user.email=team@example.com"]
    subprocess.run(["git", "init", "-q", "repo"], check=True)
    for minute, title, body in [
        (0, "Start", "pass"),
        (125, "Check twice", "check()"),
        (127, "Explain", "check()  # twice"),
    ]:
        Path("repo/app.py").write_text(f"def pay():\n    {body}\n")
        subprocess.run([*git, "add", "."], check=True)
        subprocess.run(["env", f"GIT_COMMITTER_DATE={T + 60 * minute} +0000", *git, "commit", "-qm", title], check=True)
    Path("pipeline.yaml").write_text(f"{SETTINGS}    repo: repo\n")
    perfsift("scan", "--as-of", NOW)
    assert [cause["title"] for cause in regressions(perfsift)[0]["causes"]] == ["Check twice", "Start"]
    assert "+    check()" in perfsift("report").out


def explanation(perfsift, name, *options):
    return json.loads(perfsift("explain", "--service", "shop", name, "--format", "json", *options).out)


def test_explain_knows_the_cores_and_nothing_that_came_after_its_time(perfsift, shop):
    Path("pipeline.yaml").write_text(f"{SETTINGS}    cores: 300\n")
    perfsift("scan", "--as-of", NOW)
    assert explanation(perfsift, "pay")["regressions"][0]["cores"] == pytest.approx(300 / 5, rel=0.05)
    earlier = explanation(perfsift, "pay", "--as-of", format_time(T + 125 * 60))
    assert (earlier["regressions"], earlier["rejected"]) == ([], [])


def test_explain_gives_the_stage_that_rejected_a_rise_with_its_evidence(perfsift, shop):
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", "18%"))
    perfsift("scan", "--as-of", NOW)
    [rejected] = explanation(perfsift, "pay")["rejected"]
    assert (rejected["stage"], rejected["verdicts"][-1]["evidence"]["threshold"]) == ("threshold", 0.18)
    assert "Rejected by threshold" in perfsift("explain", "--service", "shop", "pay").out


def test_explain_gives_the_report_or_the_smallest_change_that_would_show(perfsift, shop):
    perfsift("scan", "--as-of", NOW)
    assert explanation(perfsift, "pay")["regressions"][0]["id"] == regressions(perfsift)[0]["id"]
    quiet = explanation(perfsift, "list")
    counting_error = (1000 / 20) ** 0.5 / 5000
    assert (quiet["regressions"], quiet["rejected"]) == ([], [])
    assert 3 * counting_error < quiet["scans"][0]["smallest_change"]["own"] < 10 * counting_error
    assert "Did you mean list?" in perfsift("explain", "--service", "shop", "lists").err


def test_explain_drops_the_scan_that_came_too_soon_and_asks_for_a_repository(perfsift, shop):
    perfsift("scan", "--as-of", format_time(T + 138 * 60))
    assert "Rejected by window" in perfsift("explain", "--service", "shop", "pay").out
    perfsift("scan", "--as-of", NOW)
    out = perfsift("explain", "--service", "shop", "pay").out
    assert ("Rejected" in out, "set `repo`" in out) == (False, True)


def test_a_domain_that_matches_nothing_gets_a_warning(perfsift, shop):
    Path("pipeline.yaml").write_text(f"{SETTINGS}    domains: {{views: ['sh*', gone], typo: [pai]}}\n")
    err = perfsift("scan", "--as-of", NOW).err
    assert ("the domain 'typo' matches no" in err, "views" in err) == (True, False)


@pytest.mark.parametrize(
    ("other", "service", "scan", "expected"),
    [
        (600, "", "", 1),
        (600, "domains: {d: [pay, 'fi*']}", "", 0),
        (1400, "", "", 2),
        (1400, "", ", merge: [{correlation: 0.8}]", 1),
    ],
)
def test_domains_and_merge_rules_join_distant_functions(perfsift, other, service, scan, expected):
    random, rows = np.random.default_rng(5), ["time,stack,count"]
    for minute in range(150):
        for path in ("a pay", "a tax", "a fee", "b list", "b show", "b sub find"):
            count = random.poisson({"a pay": 1400, "b sub find": other}.get(path, 1000) if minute >= 130 else 1000)
            stack = ";".join(f"{name} (app.py)" for name in ("main", *path.split()))
            rows.append(f"{format_time(T + 60 * minute)},{stack},{count}")
    Path("samples.csv").write_text("\n".join(rows))
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", f"2%{scan}") + f"    {service}\n")
    perfsift("ingest", "--service", "shop", "samples.csv")
    assert perfsift("scan", "--as-of", NOW).status == 0
    assert len(regressions(perfsift)) == expected


@pytest.mark.parametrize("method", ["call-tree", "fbdetect"])
def test_a_threshold_finer_than_the_samples_allow_gets_a_warning(perfsift, shop, method):
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", f"2%, method: {method}"))
    assert "finer" not in perfsift("scan", "--as-of", NOW).err
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", f"0.01%, method: {method}"))
    assert "is finer than the samples allow" in perfsift("scan", "--as-of", NOW).err


GATE = "--fail-on-regression"


@pytest.fixture
def clock(monkeypatch):
    return lambda minute: monkeypatch.setattr(time, "time", lambda: T + 60 * minute)


def test_a_service_that_went_silent_does_not_pass(perfsift, shop):
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", "50%"))
    assert perfsift("scan", "--as-of", NOW, GATE).status == 0
    for minute in (156, 158):  # its windows still have enough
        status, out, err = perfsift("scan", "--as-of", format_time(T + 60 * minute), GATE)
        assert (status, "0 new" in out, "the samples stop at" in err) == (8, True, True)
    assert perfsift("report", GATE).status == 8
    assert "can no longer judge" in perfsift("scan", "--as-of", format_time(T + 60 * 200)).err


def test_a_report_does_not_pass_samples_that_no_scan_has_seen(perfsift, shop):
    assert perfsift("scan", "--as-of", format_time(T + 60 * 100), GATE).status == 0
    status, out, _ = perfsift("report", GATE)
    assert (status, "shop/steps has not seen the samples since 2026-03-02T01:40:00Z" in out) == (8, True)


@pytest.mark.parametrize("earlier", [None, 100])
def test_a_first_scan_and_one_after_a_pause_look_at_what_came_before(perfsift, shop, clock, earlier):
    Path("pipeline.yaml").write_text(
        SETTINGS.replace("2h, analysis: 20m, extended: 10m", "1h, analysis: 8m, extended: 3m")
    )
    if earlier:
        perfsift("scan", "--as-of", format_time(T + 60 * earlier))
    clock(150)
    status, _, err = perfsift("scan", GATE)
    assert (status, "no scan has looked" in err) == (3, False)
    assert [(one["subroutine"], one["started"]) for one in regressions(perfsift)] == [("pay", format_time(T + 7800))]
    assert "runs" not in perfsift("scan").out


def test_a_warning_is_given_once_and_stays_in_the_report(perfsift, shop):
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", "0.01%"))
    first, second = (perfsift("scan", "--as-of", format_time(T + 60 * minute)).err for minute in (110, 120))
    assert ("is finer" in first, "no scan has looked" in first, second) == (True, False, "")
    assert "is finer" in perfsift("report").out


def test_the_report_says_when_the_first_answer_comes(perfsift, shop, clock):
    with Store(Path("store")).locked(None, SCHEDULE_LOCK):
        clock(20)
        assert perfsift("report").out.startswith("shop/steps has its first result at 2026-03-02T00:50:00Z")
        clock(150)
        assert perfsift("report").out == "shop/steps has not run yet. The server runs it next.\n"
    assert "Run `perfsift scan`" in perfsift("report").out


@pytest.mark.parametrize("loss", ["is missing", "is empty", "is another store's", "format 1"])
def test_a_lost_state_stops_the_gate_until_it_is_restored_or_accepted(perfsift, shop, loss):
    state = Path("store/state.sqlite")
    perfsift("scan", "--as-of", NOW)
    backup, found = state.read_bytes(), regressions(perfsift)
    State(Store(Path("other"))).save_scan(ScanRun("shop", "steps", T))
    state.unlink()
    if loss == "format 1":
        Path("store/state-id").unlink()
        Path("store/locks/shop/.scanning").rename("store/locks/shop/.scan")
    elif loss != "is missing":
        state.write_bytes(b"" if loss == "is empty" else Path("other/state.sqlite").read_bytes())
    for command in ("scan", "report", "scan"):
        status, _, err = perfsift(command, GATE)
        assert (status, f"state {loss.replace('format 1', 'is missing')}" in err) == (7, True)
    assert json.loads(perfsift("report", "--format", "json").out)["complete"] is False
    assert perfsift("export", "--service", "shop").status == 0
    state.rename("lost") if state.exists() else Path("lost").touch()
    state.write_bytes(backup)
    assert regressions(perfsift) == found
    Path("lost").replace(state)
    assert perfsift("scan", "--accept-lost-state", "--as-of", NOW, GATE).status == 3
    assert regressions(perfsift) == found


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("retention: {drop_after: 6m}", "Write 180d for months"),
        ("retention: {thin_after: 120m}", "would be minutes"),
        ("retention: {thin_after: 30s}", "Give 1h or more"),
        ("notify: {max_age: 1m}", "Write 30d for months"),
        ("retention: {thin_after: 1d, drop_after: 1w}", "Give at least 11d"),
        ("retention: {drop_after: 2w}\nservices: {mail: {bin: 1h}}", "the scan mail/"),
    ],
)
def test_an_age_that_would_lose_what_is_needed_is_refused(perfsift, shop, settings, words):
    before = perfsift("export", "--service", "shop").out
    Path("pipeline.yaml").write_text(settings)
    status, out, err = perfsift("compact")
    assert (status, words in err, "thinned" in out) == (5, True, False)
    Path("pipeline.yaml").unlink()
    assert perfsift("export", "--service", "shop").out == before


@pytest.mark.parametrize(("samples", "threshold", "status"), [(1000, "2%", 0), (1, "2%", 8), (1, "90%", 0)])
def test_a_trickle_of_samples_does_not_pass_the_gate(perfsift, samples, threshold, status):
    random = np.random.default_rng(5)
    rows = [f"{T + 60 * minute},main;f{n},{random.poisson(samples)}" for minute in range(150) for n in range(5)]
    Path("samples.csv").write_text("\n".join(["time,stack,count", *rows]))
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", threshold))
    assert perfsift("ingest", "--service", "shop", "samples.csv").status == 0
    assert perfsift("scan", "--as-of", NOW, GATE).status == status


@pytest.mark.parametrize(
    ("stack", "since", "status"),
    [("app;[unknown]", 0, 8), ("[truncated];f", 0, 8), ("app;[unknown]", 120, 8), ("f (a.py);[unknown] (z.so)", 0, 0)],
)
def test_the_gate_cannot_tell_from_stacks_without_names(perfsift, stack, since, status):
    rows = ["time,stack,count"]
    for minute in range(150):
        counts = {stack: 9000 * (minute >= since), "app;read": 500, "app;write": 500}
        rows += [f"{format_time(T + 60 * minute)},{one},{count}" for one, count in counts.items() if count]
    Path("samples.csv").write_text("\n".join(rows))
    Path("pipeline.yaml").write_text(SETTINGS.replace("2%", "95%") if since else SETTINGS)
    assert perfsift("ingest", "--service", "shop", "samples.csv").status == 0
    outcome = perfsift("scan", "--as-of", NOW, "--fail-on-regression")
    assert (outcome.status, "cut off or unnamed" in outcome.err) == (status, bool(status))
