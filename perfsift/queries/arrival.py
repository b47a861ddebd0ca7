"""Gathers what a new service has sent, for the pages to show before any scan has a result."""

from collections import Counter
from collections.abc import Mapping

from perfsift.config import Config, Service
from perfsift.core.budget import Budget
from perfsift.core.frames import is_python
from perfsift.core.model import Stack
from perfsift.core.requests import endpoint_name, is_endpoint
from perfsift.core.units import HOUR
from perfsift.queries.outlining import hotspots, outlined
from perfsift.report.pages.arrival import Arrival, Endpoint
from perfsift.store import Store
from perfsift.store.selecting import merged, senders
from perfsift.store.selections import Selection

_MOST_ROWS = 6


def gather_arrival(config: Config, name: str) -> Arrival | None:
    """Return a summary of the service's last hour of samples, or None if it has none."""
    store = Store.of(config)
    return store.despite_damage(name, lambda: _gathered(store, name, config.service(name)))


def _gathered(store: Store, name: str, service: Service) -> Arrival | None:
    if not (extent := store.extent(name)):
        return None
    start, end = max(extent[0], extent[1] - HOUR), extent[1] + 1
    present = senders(store.files(name), start, end)
    selection = Selection.of_span(store.files(name), start, end)
    spots = hotspots(selection)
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
        has_repository=bool(service.repo),
        is_counted=bool(store.extent(name, "requests")),
        functions=_functions(outlined([selection], Budget(service.memory))[0]),
        endpoints=endpoints[:_MOST_ROWS],
    )


def _functions(counts: Mapping[Stack, int]) -> list[tuple[str, float]]:
    """Return the heaviest with their shares. A Python function has the time of the native code that it calls."""
    own = Counter[str]()
    for stack, count in counts.items():
        own[next(filter(is_python, reversed(stack)), stack[-1])] += count
    return [(frame, count / own.total()) for frame, count in own.most_common(_MOST_ROWS)]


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
