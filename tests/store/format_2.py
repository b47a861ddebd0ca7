"""What the store in `format-2/` holds, and how it was made: `python -m tests.store.format_2 FOLDER`.

It has all that `format_1` makes, and a second service with what format 2 added. It is never made again either.
"""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from perfsift.bench.measurements import KEY, Measurements, Run, Track
from perfsift.bench.results.storage import Results
from perfsift.core.batches import write_batch
from perfsift.core.causes import GrownLine, Listed, Proof, Release
from perfsift.core.costs import Cost
from perfsift.core.model import NO_LINE, Profile
from perfsift.core.releases import EndpointChange, ReleaseCheck, ReleaseDifference, Served
from perfsift.core.requests import request_stack
from perfsift.core.units import DAY
from perfsift.server.pushes.intake import check
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.inbox import Inbox
from perfsift.store.pruning import Pruning
from tests.store import format_1
from tests.store.format_1 import BIN, FAST, PAGE, TOTAL, T

SERVICE = "till"
RARE, SERVED = (*PAGE, "escape (shop/pages.py)"), request_stack("[endpoint=GET /cart]", 0.016, True)

PRUNED = Profile.from_counts({(T - 30 * DAY, TOTAL): 5000, (T - 30 * DAY, RARE): 1}, period_ns=FAST)
WITH_LINES = Profile.from_counts({(T, TOTAL): 10}, period_ns=FAST, lines={(TOTAL[1], 41): 6, NO_LINE: 4})
OTHER_TYPES = [
    Profile.from_counts({(T, PAGE): 2500}, type="wait"),
    Profile.from_counts({(T, TOTAL): 4096}, type="memory"),
    Profile.from_counts({(T, SERVED): 7}, type="requests"),
]
# So large a push waits as the arrays that its check parsed.
WAITING = Profile.from_counts({(T + DAY + second, PAGE): 1 for second in range(7000)}, period_ns=FAST, origin="push")

COMMITS, COST = (Listed("c0ffee", "Sum twice", "team"),), Cost(1.5, 0.002, "GET /cart", 30.0, "EUR")
PROVEN = replace(format_1.CAUSE, proof=Proof("make bench", 0.2, 0.1, 0.3, 0.15, 2.5, 4))
REGRESSION = replace(
    format_1.REGRESSION,
    id="ba9876543210",
    service=SERVICE,
    causes=(PROVEN,),
    cost=COST,
    dilution=1.25,
    deploy=Release("v2", "v1", T, COMMITS, 1),
    library="json",
    lines=(GrownLine(TOTAL[1], "shop/cart.py", 41, "total += sum(prices)", 0.01, 0.11, True),),
)
CHECK = ReleaseCheck(
    service=SERVICE,
    revision="v2",
    control="v1",
    started=T,
    as_of=T + 300,
    verdict="slower",
    differences=(ReleaseDifference("slower", TOTAL[1], 0.1, 0.2, 0.01, cost=COST, regression=REGRESSION.id),),
    endpoints=(EndpointChange("GET /cart", Served(90, 0.004, 0.02, 0.01), Served(30, 0.006, 0.03, 0.02)),),
    commits=COMMITS,
)
SESSION = "ended"
TRACK = Track("till", "main", "runner")
RUNS = [Run("1", T, "v1", {KEY: "run1"}, {"cpu": "EPYC"}), Run("2", T + 1, "v2", {KEY: "run2"}, failure="timed out")]


def make(root):
    format_1.make(root)
    store = Store(root)
    store.write(SERVICE, [PRUNED], BIN)
    store.compact(SERVICE, now=T, prunings={"cpu": Pruning(T - 7 * DAY)})
    for profile in (WITH_LINES, *OTHER_TYPES):
        store.write(SERVICE, [profile], BIN)
    Inbox(store).add([check(write_batch([(SERVICE, WAITING)]), store).batch])

    State(store).releases.save(CHECK, [REGRESSION])
    State(store).sign_outs.add(SESSION, T + DAY, T)
    Results(store).add(TRACK, [Measurements("till", "parse", np.array([1.5, np.nan]), RUNS, "ms")])
    for folder in (root / "locks", Path(store.files(SERVICE).retired.path)):
        shutil.rmtree(folder)


if __name__ == "__main__":
    make(Path(sys.argv[1]))
