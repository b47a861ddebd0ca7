"""Copy the store and its state into a new folder.

The server may go on running. The copy has all that was acknowledged before the command began, once.
"""

import argparse

from perfsift.cli import arguments

EXAMPLE = "perfsift backup /backups/monday"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=arguments.folder, metavar="FOLDER", help="a new or empty folder")


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.core.units import counted, format_size
    from perfsift.operations.backups import back_up
    from perfsift.report.terminal import progress_bar
    from perfsift.store import Store

    store = Store.of(load_config(options.config))
    with progress_bar() as progress:
        task = progress.add_task("Copying", total=len(store.service_folders()))
        copied = back_up(store, options.folder, lambda _: progress.advance(task))
    print(f"Backed up {counted(copied.files, 'file')}, {format_size(copied.bytes)}, to {options.folder}")
    return 0
