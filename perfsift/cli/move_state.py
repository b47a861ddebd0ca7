"""Move the store's state from SQLite into PostgreSQL.

First name an empty database as `state` in the settings. Regressions, triage, deploys and the record of notifications
are copied in one transaction. A process that still has the old settings is refused from then on.
"""

import argparse

EXAMPLE = "perfsift move-state"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.core.units import counted
    from perfsift.operations.moving import move_state
    from perfsift.store import Store

    store = Store.of(load_config(options.config))
    rows = move_state(store)
    regressions, all_rows = counted(rows["regressions"], "regression"), counted(sum(rows.values()), "row")
    print(f"Moved {regressions}, and {all_rows} in all, to {store.database}")
    return 0
