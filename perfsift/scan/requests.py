"""Copies request counts from Prometheus into the store, from where checks and scans read all counts alike."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from perfsift.config import Service
from perfsift.core.errors import ConfigError, PerfsiftError
from perfsift.core.model import Profile
from perfsift.core.readings import Readings
from perfsift.core.requests import ENDPOINT, endpoint_frame
from perfsift.ingest.tally import round_counts
from perfsift.store import Store
from perfsift.store.selecting import senders

_LABELS = {"source": "prometheus"}

log = logging.getLogger(__name__)


def pull_requests(store: Store, name: str, service: Service, now: int) -> None:
    """Store the counts since the last that the store has, for the time that has samples. A failure is only logged."""
    if not (source := service.requests) or not (sampled := store.extent(name, store.main_type(name))):
        return
    from perfsift.ingest.metrics.sources import open_source

    try:
        with store.locked(name, "requests"):
            stored, longest = store.extent(name, "requests"), max((scan.span for scan in service.scans), default=now)
            latest = senders(store.files(name, "requests"), sampled[1] - service.bin, now + 1)
            if any(sender.labels != _LABELS for sender in latest):
                raise ConfigError("they also come from the middleware or a table", "Use one source.", "requests")
            # The value at a time is the rate of the step before it.
            start = max(stored[1] + source.step if stored else sampled[0], now - longest) + source.step
            if start <= (end := min(now, sampled[1] + 2 * source.step)):
                series = open_source(source.metric, source.step)(start, end + 1)
                store.write(name, _as_profiles(series, source.step), service.bin)
    except PerfsiftError as error:
        log.warning("the requests of %s were not fetched: %s", name, error)


def _as_profiles(series: Sequence[Readings], step: int) -> list[Profile]:
    by_revision = defaultdict(list)
    for readings in series:
        by_revision[readings.labels.get("revision") or None].append(readings)
    profiles = []
    for revision, own in by_revision.items():
        stacks = [(endpoint_frame(readings.labels.get(ENDPOINT, "all")),) for readings in own]
        index = np.repeat(np.arange(len(own)), [len(readings.times) for readings in own])
        times = np.concatenate([readings.times for readings in own]) - step
        counts = round_counts(np.concatenate([readings.values for readings in own]).clip(0) * step, index, times)
        profiles.append(Profile(stacks, index, times, counts, revision, _LABELS, origin="prometheus", type="requests"))
    return profiles
