"""Gathers what is known of one subroutine's waits or memory, as `explaining` does for its CPU time."""

from collections.abc import Callable, Collection

from perfsift.config import Scan, Service
from perfsift.core.errors import TooLittleDataError
from perfsift.core.measure import ProfileType
from perfsift.detect.amounts.over_time import Watch
from perfsift.detect.amounts.rises import least_rise
from perfsift.detect.amounts.usage import Site
from perfsift.report.explanation import Explanation, Sensitivity
from perfsift.scan.amounts.scanning import watch_of
from perfsift.scan.job import make_job
from perfsift.scan.services import open_changes
from perfsift.state import State


def explain_amounts(
    state: State,
    name: str,
    service: Service,
    type: ProfileType,
    resolve: Callable[[Collection[str]], str],
    as_of: int | None,
) -> Explanation:
    """Return the explanation of the frame that `resolve` picks. Its figures are those of its heaviest site."""
    if (extent := state.store.extent(name, type)) is None:
        raise TooLittleDataError(f"it has no `{type}` profiles", "Record or ingest some with --type.", name)
    last, watches = state.scans.last_judged(name), {}
    with open_changes(state, name, service) as changes:
        for scan in (scan for scan in service.scans if scan.kind != "online"):
            job = make_job(state.store, name, service, scan, as_of or last.get(scan.name, extent[1] + service.bin))
            watches[scan, job.as_of] = watch_of(state.store, job, type, changes.files(job.as_of))
    regressions = [found for found in state.triaged_regressions(name) if found.measure.type == type]
    rejections = [rejection for rejection in state.scans.rejections(name) if rejection.type == type]
    frames = {frame for watch in watches.values() if watch for stack in watch.usage.stacks for frame in stack}
    frame = resolve(frames | {regression.subroutine for regression in regressions})
    sites = {key: _heaviest_site(watch, frame) for key, watch in watches.items() if watch}
    units = [watch.usage.measure(site).unit for key, watch in watches.items() if watch and (site := sites[key])]
    return Explanation(
        name,
        frame,
        [found for found in regressions if frame in (found.subroutine, found.callee, *found.merged)],
        [found for found in rejections if frame in (found.candidate.subroutine, found.candidate.callee)],
        [_sensitivity(watch, sites.get(key), *key, key[0].name in last) for key, watch in watches.items()],
        unit=next(iter(units), ""),
    )


def _heaviest_site(watch: Watch, frame: str) -> Site | None:
    usage = watch.usage
    sites = usage.sites_through(frame)
    return max(sites, key=lambda site: (site.owner == frame, usage.sums[site].sum()), default=None)


def _sensitivity(watch: Watch | None, site: Site | None, scan: Scan, as_of: int, has_run: bool) -> Sensitivity:
    if not (watch and site and (series := watch.series(site))):
        return Sensitivity(scan, as_of, has_run, "it has too little data in the period that this scan covers")
    level, smallest = series.outlook()
    least = least_rise(watch.usage, site, watch.usage.work[site.endpoint].divisor > 0)
    scan = scan.model_copy(update={"threshold": least, "relative_threshold": None})
    return Sensitivity(scan, as_of, has_run, level={"inclusive": level}, smallest={"inclusive": smallest})
