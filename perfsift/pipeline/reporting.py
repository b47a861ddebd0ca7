"""Gathers a report from the store."""

from collections.abc import Sequence

from perfsift.config import Config
from perfsift.pipeline.services import service_names
from perfsift.report.contents import Report
from perfsift.store import Store
from perfsift.store.state import State


def gather_report(config: Config, everything: bool = False, only: Sequence[str] = ()) -> Report:
    state, names = State(Store.of(config)), service_names(config, only)
    regressions = [one for name in names for one in state.regressions(name) if everything or one.status == "open"]
    # A scan that is no longer in the settings has nothing to say about today.
    scans = [(name, scan.name) for name in names for scan in config.service(name).scans]
    runs = [run for run in state.latest_runs() if (run.service, run.scan) in scans]
    return Report(
        sorted(regressions, key=lambda one: (-one.size, one.id)),
        runs,
        unscanned=[
            f"{name}/{scan}" for name, scan in scans if (name, scan) not in {(run.service, run.scan) for run in runs}
        ],
        cores={name: cores for name in names if (cores := config.service(name).cores)},
        without_repository=[name for name in names if not config.service(name).repo],
    )
