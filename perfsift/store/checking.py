"""Reads every file of a store, and says what is wrong with it. It changes nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import pyarrow.compute as pc

from perfsift.core.units import END_OF_TIME
from perfsift.store import repair
from perfsift.store.catalog import Catalog, Part
from perfsift.store.folders import Folder
from perfsift.store.inbox import batches_in, inboxes
from perfsift.store.layout import PART_KINDS, Kind, ServiceFiles
from perfsift.store.metrics import metric_folders
from perfsift.store.samples import Store


class Fault(NamedTuple):
    place: str
    problem: str


def check_parts(store: Store, files: ServiceFiles) -> Iterator[Fault | Part]:
    """Yields what is wrong with one type of a service's profiles, and each part that is sound."""
    if faults := [fault for name in files.names("totals") for fault in _check_file(files, "totals", name)]:
        yield from faults
        return  # which parts there are is unknown
    catalog = Catalog.of(files)
    for part in catalog.parts():
        faults = [fault for kind in PART_KINDS for fault in _check_file(files, kind, part.name)]
        if faults := faults or list(_check_sums(files, catalog, part)):
            yield from faults
        else:
            yield part
    if repair.orphans(files):  # or a write is under way
        with store.changing(files, "compact", "write"):
            unlisted = repair.unlisted_parts(files)
        for name in unlisted:
            yield Fault((files.folder / "samples").place(name), "no file of totals names it, so it is not read")
    for note in repair.losses(files, 0, END_OF_TIME):
        yield Fault(str(files.damaged), note)


def _check_file(files: ServiceFiles, kind: Kind, name: str) -> Iterator[Fault]:
    folder = files.folder / kind
    if folder.mended(name):
        yield Fault(folder.place(name), "it is damaged, and can be mended")
    elif files.is_damaged(kind, name) and (files.retired / kind).is_damaged(name):  # or was compacted meanwhile
        yield Fault(folder.place(name), "it is damaged or missing")


def _check_sums(files: ServiceFiles, catalog: Catalog, part: Part) -> Iterator[Fault]:
    expected = pc.sum(catalog.rows([part])["samples"]).as_py()
    for kind in PART_KINDS[:2]:
        if (found := pc.sum(files.read(kind, part.name, ["samples"])["samples"]).as_py()) != expected:
            yield Fault((files.folder / kind).place(part.name), f"it has {found:,} samples, and not {expected:,}")


def check_metrics(store: Store) -> Iterator[Fault]:
    for folder in metric_folders(store):
        for name in folder.names():
            if _is_unsound(folder, name) and name in folder.names():  # a scan may have replaced it
                yield Fault(folder.place(name), "it is damaged")


def _is_unsound(folder: Folder, name: str) -> bool:
    return bool(folder.mended(name)) or folder.is_damaged(name)


def check_inbox(store: Store) -> Iterator[Fault]:
    for inbox in inboxes(store):
        for path in inbox.waiting():
            if damage := next((batch for batch in batches_in(inbox.read(path), path) if isinstance(batch, str)), ""):
                yield Fault(str(path), f"a push in it is damaged ({damage})")
