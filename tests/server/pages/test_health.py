from collections import Counter

import pytest

from perfsift.core.model import Profile
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, HOUR, WEEK
from perfsift.queries.health import gather_health
from perfsift.queries.reporting import report_on
from perfsift.report.pages.health import health_json
from perfsift.state import State
from perfsift.store import Store

MONDAY = 1_772_409_600
TEN = {f"web-{n}": 500 for n in range(10)}
ONE = {"web-0": 500}


def health_after(config, seconds, fleet, later=0):
    """`fleet` gives each host's samples in the bin at so many seconds from the start. Its scans are all well."""
    counts, store, now = {}, Store.of(config), MONDAY + seconds + later
    for time in range(0, seconds, 600):
        for host, count in fleet(time).items():
            counts.setdefault(host, Counter())[MONDAY + time, ("main", "work")] = count
    profiles = [Profile.from_counts(some, labels={"host": host} if host else {}) for host, some in counts.items()]
    store.write("shop", profiles, 600)
    for scan in config.service("shop").scans:
        State(store).save_scan(ScanRun("shop", scan.name, now))
    return health_json(gather_health(config, report_on(config, []), now, in_detail=True)).as_dict()


def is_night(time, begins=0):
    return begins <= time % DAY < 6 * HOUR


@pytest.mark.parametrize(
    ("seconds", "fleet", "warning"),
    [
        (4 * HOUR, lambda t: TEN if t < 3 * HOUR else ONE, "Most hosts of shop have stopped sending: 1 of 10"),
        (HOUR + 1200, lambda t: TEN if t < 1200 else ONE, "1 of 10"),
        (20 * HOUR, lambda t: TEN if t < HOUR else ONE, "1 of 10"),
        (4 * DAY, lambda t: TEN if t < 2.5 * DAY else ONE, "1 of 10"),
        (4 * HOUR, lambda t: TEN if t < 3 * HOUR else {"web-0": 5000}, "1 of 10"),
        (4 * HOUR, lambda t: {"": 5000 if t < 3 * HOUR else 500}, "Most samples of shop have stopped: 10%"),
        (4 * HOUR, lambda t: TEN if t < 3 * HOUR else dict.fromkeys(TEN, 50), "Most samples"),
        (2 * DAY + 13 * HOUR, lambda t: ONE if is_night(t) or t >= 2.5 * DAY else TEN, "1 of 10"),
    ],
)
def test_losing_most_hosts_or_samples_is_a_warning(config, seconds, fleet, warning):
    health = health_after(config, seconds, fleet)
    assert (health["healthy"], [warning in one for one in health["warnings"]]) == (False, [True])


@pytest.mark.parametrize(
    ("seconds", "fleet"),
    [
        pytest.param(6 * HOUR, lambda t: {f"pod-{t // HOUR}-{n}": 500 for n in range(4)}, id="replaced pods"),
        pytest.param(4 * HOUR, lambda t: TEN if t < HOUR else dict(list(TEN.items())[:7]), id="a few stop"),
        pytest.param(DAY + 3 * HOUR, lambda t: ONE if is_night(t) else TEN, id="the second night"),
        pytest.param(2 * DAY + HOUR, lambda t: ONE if is_night(t, 2400 * (t < 2 * DAY)) else TEN, id="an early night"),
        pytest.param(4 * DAY, lambda t: TEN if t < DAY else ONE, id="smaller for good"),
        pytest.param(3 * DAY, lambda t: TEN if 2.5 * DAY < t < 2.9 * DAY else ONE, id="after a rush"),
        pytest.param(WEEK + 5 * DAY + 9 * HOUR, lambda t: {"": 500 if t % WEEK >= 5 * DAY else 5000}, id="a weekend"),
        pytest.param(4 * HOUR, lambda t: {"": 9 if t < HOUR else 2}, id="an idle service"),
    ],
)
def test_what_is_usual_is_no_warning(config, seconds, fleet):
    health = health_after(config, seconds, fleet)
    assert (health["healthy"], health["warnings"]) == (True, [])


def test_the_rate_is_that_of_now(config):
    [service] = health_after(config, 4 * HOUR, lambda t: TEN if t < 3.5 * HOUR else ONE)["services"]
    assert service["samples_per_second"] == pytest.approx(500 / 600)
    [service] = health_after(config, HOUR, lambda t: TEN, later=365 * DAY)["services"]
    assert (service["silent"], service["samples_per_second"]) == (True, 0)


def test_a_sample_from_the_future_hides_no_silence(config):
    Store.of(config).write("shop", [Profile.from_counts({(MONDAY + 400 * DAY, ("main",)): 1})], 600)
    [warning] = health_after(config, HOUR, lambda t: ONE, later=WEEK)["warnings"]
    assert "silent since 2 Mar 2026, 00:50" in warning


def test_a_new_service_waits_for_its_history_without_a_warning_unless_a_scan_fails(config, client):
    store = Store.of(config)
    store.write("shop", [Profile.from_counts({(MONDAY, ("main",)): 100})], 600)

    def health(problem):
        State(store).save_scan(ScanRun("shop", "steps", MONDAY, problem))
        return gather_health(config, report_on(config, []), MONDAY + 60)

    waiting = health("too little data: there are no samples from 2026-02-20 to 2026-03-02")
    assert (waiting.warnings, "“steps” from 2 Mar 2026, 12:00" in waiting.notes[0]) == ([], True)
    assert health("it failed: no disk").warnings == ["shop/steps could not check for slowdowns: it failed: no disk."]
    assert "no two spans to compare yet" in client.get("/explore/compare").text
