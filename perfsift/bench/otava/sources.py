"""Loads a test's runs from whichever source it names."""

import logging
from itertools import pairwise

from perfsift.bench.otava.changes import History
from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.files import read_csv, read_histostat, read_json
from perfsift.bench.otava.selection import Selection
from perfsift.bench.otava.settings import Settings

_BY_EVENT = ("attrs", "since_commit", "since_version", "until_commit", "until_version")
_IGNORED = {  # as Otava ignores them
    "csv": _BY_EVENT,
    "postgres": _BY_EVENT,
    "json": (*_BY_EVENT, "since", "until"),
    "histostat": (*_BY_EVENT, "since", "until"),
}

log = logging.getLogger(__name__)


def load(test: Definition, selection: Selection, settings: Settings) -> History:
    for name in _IGNORED.get(test.type, ()):
        if getattr(selection, name) is not None:
            log.warning("%s: a %s test ignores --%s", test.name, test.type, name.replace("_", "-"))
    history = _read(test, selection, settings).last(selection.last)
    if not history.times:
        log.warning("%s: no run is selected. Unless --since says otherwise, only the last year counts.", test.name)
    elif any(later < earlier for earlier, later in pairwise(history.times)):
        log.warning("%s: the runs are not in the order of time, and are taken as they come", test.name)
    return history


def _read(test: Definition, selection: Selection, settings: Settings) -> History:
    if test.type == "graphite":
        from perfsift.bench.otava.graphite import read_graphite
        from perfsift.ingest.metrics.graphite import Graphite

        return read_graphite(test, selection, Graphite(settings.service("graphite.url")))
    if test.type == "postgres":
        from perfsift.bench.otava.postgres import read_postgres

        return read_postgres(test, selection, settings)
    return {"csv": read_csv, "json": read_json, "histostat": read_histostat}[test.type](test, selection)
