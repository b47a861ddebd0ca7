"""Check every file of the store and its state, or of a backup.

It prints each fault, and exits with status 7 if there is one. The server may go on running. Without --repair,
nothing is changed.
"""

import argparse
from pathlib import Path

from perfsift.cli import arguments
from perfsift.core.errors import InputError, StoreError, printable

EXAMPLE = "perfsift verify --repair"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("backup", nargs="?", type=arguments.folder, metavar="BACKUP", help="default: the store")
    choice.add_argument("--repair", action="store_true", help="first mend, rebuild or set aside damaged files")


def run(options: argparse.Namespace) -> int:
    return _check_backup(options.backup) if options.backup else _check_store(options)


def _check_store(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.core.units import counted
    from perfsift.operations.verifying import repair, verify
    from perfsift.report.terminal import progress_bar
    from perfsift.store import Store
    from perfsift.store.checking import Fault

    store = Store.of(load_config(options.config))
    if not store.exists():
        raise InputError("there is no store to check", "Name the settings with --config.", str(store.folder))
    if options.repair:
        repair(store)
    with progress_bar() as progress:
        found = list(progress.track(verify(store), description="Checking"))
    faults = [fault for fault in found if isinstance(fault, Fault)]
    for fault in faults:
        print(printable(f"{fault.place}: {fault.problem}."))
    if faults:
        remedy = "Restore what is left from a backup." if options.repair else "Run `perfsift verify --repair`."
        raise StoreError(f"found {counted(len(faults), 'fault')}", remedy, str(store.folder))
    print(f"No faults in {counted(len(found), 'part')}, the metrics, the inbox and the state")
    return 0


def _check_backup(backup: Path) -> int:
    from perfsift.core.units import counted
    from perfsift.operations.backups import damaged_files, listed_files

    damaged = damaged_files(backup, listed := listed_files(backup))
    for path in damaged:
        print(printable(f"{backup / path}: it is damaged or missing."))
    if damaged:
        raise StoreError(f"found {counted(len(damaged), 'fault')}", "Make a new backup.", str(backup))
    print(f"No faults in the backup's {counted(len(listed), 'file')}")
    return 0
