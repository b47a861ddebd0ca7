"""What the store in `format-1/` holds, and how it was made: `python -m tests.store.format_1 FOLDER`.

That store stands for those of users, so it is never made again. A later format gets a fixture of its own.
"""

import shutil
import sys
from dataclasses import astuple
from pathlib import Path

import numpy as np

from perfsift.bench.history.records import Trial
from perfsift.bench.measurements import KEY, Measurements, Run, Track
from perfsift.bench.results.storage import Results
from perfsift.config.metrics import Metric
from perfsift.config.storage import Retention
from perfsift.core.batches import write_batch
from perfsift.core.causes import Cause
from perfsift.core.findings import Candidate, Growth, Trace, Verdict
from perfsift.core.model import Change, Deploy, Profile
from perfsift.core.readings import Readings
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY
from perfsift.regressions.triage import Action
from perfsift.state import State
from perfsift.state.deliveries import Delivery
from perfsift.store import Store
from perfsift.store.catalog import Catalog, publish
from perfsift.store.inbox import Inbox
from perfsift.store.merging import merge_parts
from perfsift.store.metrics import MetricFiles
from tests.records import make_regression

SERVICE, BIN, T = "shop/größe", 600, 20_000 * DAY
TOTAL, PAGE = ("main (app.py)", "Cart.total (shop/cart.py)"), ("main (app.py)", "render (shop/pages.py)")
FAST, SLOW = 10_000_000, 20_000_000

THINNED = Profile.from_counts(
    {(T - 9 * DAY + 1, TOTAL): 1, (T - 9 * DAY + 2, TOTAL): 2}, revision="v1", labels={"host": "a"}, period_ns=FAST
)
MERGED = [
    Profile.from_counts({(T + 5, TOTAL): 4, (T + 5, PAGE): 8}, revision="v2", labels={"host": "a"}, period_ns=FAST),
    Profile.from_counts({(T + 1205, PAGE): 16}, revision="v2", labels={"host": "b"}, period_ns=FAST, origin="x"),
]
UNTIMED = Profile.from_counts({(T + 1800, TOTAL): 32}, period_ns=SLOW, time_assumed=True)
WAITING = Profile.from_counts({(T + 2400, PAGE): 128}, period_ns=FAST, origin="push")

CAUSE = Cause("c0ffee", "commit", "Sum twice", 0.9, 1.0, "It changes Cart.total.", T - 60, "", ("shop/cart.py",), "+x")
KEPT, REJECTED = Verdict("threshold", True, "large", {"size": 0.1}), Verdict("went-away", False, "fading", {"t": -0.5})
REGRESSION = make_regression(
    *("0123456789ab", SERVICE, "steps", TOTAL[1], T, T + BIN, T + DAY, 0.1, 0.2, 0.01),
    causes=(CAUSE,),
    trace=Trace((T - BIN, T), (0.1, 0.2)),
    growth=(Growth(TOTAL, 0.1, 0.2),),
    merged={PAGE[1]: 0.01},
    verdicts=(KEPT,),
)
RUN = ScanRun(SERVICE, "steps", T + DAY, "", ("a note",), 3, 2, {"went-away": 1}, 0.001)
ACTION = Action(T + DAY, "ci", "acknowledged", ticket="PERF-1", cause=CAUSE.id, note="Seen", size=0.1, change=CAUSE)
DELIVERY = Delivery(REGRESSION.id, "opened", "slack", T + DAY, 2, "timed out")
DEPLOY, FLAG = Deploy(T, "v2"), Change("flag-7", "config", "Turn on coupons", T + 60)
METRIC = Metric(name="latency", prometheus="http://127.0.0.1:9090", query="latency_seconds")
TRACK = Track("suite", "feature/x", "runner")
TRIALS = [Trial("v1", 1.5), Trial("v2", None, "it crashed")]


def make(root):
    store = Store(root)
    store.write(SERVICE, [THINNED], BIN)
    store.compact(SERVICE, Retention(thin_after="7d"), T)
    for profile in MERGED:
        store.write(SERVICE, [profile], BIN)
    files = store.files(SERVICE)
    parts = Catalog.of(files).parts(T)
    publish(files, merge_parts(files, parts), replaces=parts)  # as a compaction leaves it that is killed here
    store.write(SERVICE, [UNTIMED], BIN)
    Inbox(store).add([write_batch([(SERVICE, WAITING)])])

    State(store).save_scan(RUN, [Candidate(PAGE[1], T, T, 0.3, 0.4).judged(REJECTED)], [REGRESSION])
    State(store).triage.add(REGRESSION.id, ACTION)
    State(store).deliveries.save(DELIVERY)
    State(store).deploys.add(SERVICE, [DEPLOY, FLAG])
    for trial in TRIALS:
        State(store).trials(b"/repo", b"bench {revision}").add(*astuple(trial))
    readings = Readings({"endpoint": "/cart"}, np.array([T, T + 60]), np.array([0.25, 0.5]))
    MetricFiles.of(store, SERVICE, METRIC, 60).add(T, [readings], T + DAY)
    runs = [Run(str(number), T + number, f"v{number}", {KEY: f"run{number}"}) for number in (1, 2)]
    Results(store).add(TRACK, [Measurements("suite", "parse", np.array([1.5, 2.5]), runs, "ms")])
    for folder in (root / "locks", Path(files.retired.path)):
        shutil.rmtree(folder)


if __name__ == "__main__":
    make(Path(sys.argv[1]))
