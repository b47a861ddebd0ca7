"""Fill an empty store and its state from a backup.

The settings say where: a folder or S3, and SQLite or PostgreSQL, whichever the backup came from. Stop the servers
first. Every checksum is checked before anything is written, and nothing that exists is overwritten.
"""

import argparse

from perfsift.cli import arguments

EXAMPLE = "perfsift restore /backups/monday"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=arguments.folder, metavar="FOLDER", help="one that `perfsift backup` wrote")
    parser.add_argument("--only-state", action="store_true", help="the samples are still there, and the state is lost")


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.core.units import counted, format_size
    from perfsift.operations.backups import restore
    from perfsift.store import Store
    from perfsift.store.inbox import take_in

    config = load_config(options.config)
    copied = restore(Store.of(config), options.folder, options.only_state)
    take_in(config)
    print(f"Restored {counted(copied.files, 'file')}, {format_size(copied.bytes)}, to {config.store}")
    return 0
