"""Gathers what a new service has sent, for the pages to show before any scan has a result."""

from collections import Counter
from collections.abc import Sequence

from perfsift.config import Config
from perfsift.core.frames import label_of
from perfsift.core.requests import endpoint_name, is_endpoint
from perfsift.core.units import HOUR
from perfsift.queries.outlining import hotspots
from perfsift.report.pages.arrival import Arrival, Endpoint
from perfsift.report.pages.cases import Hotspot
from perfsift.store import Store
from perfsift.store.selecting import merged, senders
from perfsift.store.selections import Selection

_MOST_ROWS = 6


def gather_arrival(config: Config, name: str) -> Arrival | None:
    """Return a summary of the service's last hour of samples, or None if it has none."""
    store = Store.of(config)
    return store.despite_damage(name, lambda: _gathered(store, name, bool(config.service(name).repo)))


def _gathered(store: Store, name: str, has_repository: bool) -> Arrival | None:
    if not (extent := store.extent(name)):
        return None
    start, end = max(extent[0], extent[1] - HOUR), extent[1] + 1
    present = senders(store.files(name), start, end)
    spots = hotspots(Selection.of_span(store.files(name), start, end))
    costs = _costs_per_request(store, name, start, end)
    labelled = sorted((spot for spot in spots if is_endpoint(spot.subroutine)), key=lambda spot: -spot.inclusive)
    endpoints = [
        Endpoint(endpoint_name(spot.subroutine), spot.inclusive, costs.get(spot.subroutine)) for spot in labelled
    ]
    return Arrival(
        service=name,
        last=extent[1],
        samples=sum(sender.samples for sender in present),
        hosts=len({sender.labels["host"] for sender in present if "host" in sender.labels}),
        revision=max(present, key=lambda sender: sender.last).revision if present else None,
        has_repository=has_repository,
        is_counted=bool(store.extent(name, "requests")),
        functions=_functions(spots)[:_MOST_ROWS],
        endpoints=endpoints[:_MOST_ROWS],
    )


def _functions(spots: Sequence[Hotspot]) -> list[Hotspot]:
    return [spot for spot in spots if spot.own and not label_of(spot.subroutine)]


def _costs_per_request(store: Store, name: str, start: int, end: int) -> dict[str, float]:
    """Return the seconds of CPU that a request to each endpoint took, while there were both samples and counts."""
    if not (counted := store.extent(name, "requests")):
        return {}
    start, end = max(start, counted[0]), min(end - 1, counted[1])  # the last row of either may reach past the other's
    selection = Selection.of_span(store.files(name), start, end)
    periods = [part.period_ns for part in selection.parts]
    if len(set(periods)) != 1 or not periods[0]:
        return {}
    seconds = sum(sender.samples for sender in senders(store.files(name), start, end)) * periods[0] / 1e9
    requests = Counter[str]()
    for stack, count in merged(store.files(name, "requests"), start, end).merged().items():
        requests[stack[0]] += count
    shares = {spot.subroutine: spot.inclusive for spot in hotspots(selection)}
    return {frame: seconds * shares[frame] / count for frame, count in requests.items() if count and frame in shares}
