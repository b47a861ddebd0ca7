"""Checks a whole store with its state, and repairs what can be repaired."""

from collections.abc import Iterator
from contextlib import suppress

from perfsift.core.errors import StoreError
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.catalog import Part
from perfsift.store.checking import Fault, check_inbox, check_metrics, check_parts
from perfsift.store.folders import UnreadableFileError
from perfsift.store.metrics import metric_folders


def verify(store: Store) -> Iterator[Fault | Part]:
    """Yields each fault, and each part that is sound. One that cannot be checked hides no other."""
    checks: list[Iterator[Fault | Part]] = [_check_state(State(store)), check_inbox(store), check_metrics(store)]
    for name in store.service_folders():
        checks += [check_parts(store, store.files(name, type)) for type in store.types(name)]
    for check in checks:
        try:
            yield from check
        except StoreError as error:
            yield Fault(error.place, f"{error.cause}. {error.remedy.rstrip('.')}")


def repair(store: Store) -> None:
    """Mends files, makes them again from others, or sets them aside, as a command does that meets one."""
    for name in store.service_folders():
        for type in store.types(name):
            files, met = store.files(name, type), set[Fault]()
            while faults := {fault for fault in check_parts(store, files) if isinstance(fault, Fault)} - met:
                for fault in faults:  # once the totals are sound, the parts can be checked
                    store.set_aside(name, UnreadableFileError(fault.problem, "", fault.place))
                met |= faults
                with suppress(UnreadableFileError):
                    store.compact(name)  # takes back the parts that no totals name
    for folder in metric_folders(store):
        for name in folder.names():
            if not folder.mend(name) and folder.is_damaged(name):
                folder.move(name, folder / "damaged")  # the next scan fetches its points again


def _check_state(state: State) -> Iterator[Fault | Part]:
    place = str(state.store.database or state.store.root / "state.sqlite")
    for problem in state.database.problems():
        yield Fault(place, problem)
    try:
        state.triaged_regressions()
        state.scans.latest()
    except (ValueError, KeyError, TypeError) as error:
        yield Fault(place, f"a record in it is damaged ({str(error).splitlines()[0]}). Restore it from a backup")
