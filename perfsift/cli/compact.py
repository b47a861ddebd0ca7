"""Join the store's small files, and prune, thin or drop old samples.

It follows the settings under `retention`, and works on a full disk too. It is safe to run while others read and
write, and `perfsift serve` runs it by itself.
"""

import argparse
import logging

from perfsift.cli import arguments
from perfsift.core.start_up import prepare_process

EXAMPLE = "perfsift compact"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_services(parser)


def run(options: argparse.Namespace) -> int:
    prepare_process()
    from perfsift.config.file import load_config
    from perfsift.core.errors import printable
    from perfsift.core.units import counted
    from perfsift.operations.compacting import compact_store
    from perfsift.report.terminal import progress_bar
    from perfsift.scan.services import service_names
    from perfsift.store import Store
    from perfsift.store.inbox import take_in_or_warn

    config = load_config(options.config)
    take_in_or_warn(config)
    names = service_names(config, options.service) if options.service else Store.of(config).service_folders()
    if not names:
        log.warning("%s has no samples to compact", config.store)
    with progress_bar() as progress:
        work = compact_store(config, names if options.service else ())
        results = list(progress.track(work, len(names), description="Compacting"))
    for result in results:
        if result.error:
            log.error("%s", result.error)
        elif not (done := result.compacted):
            log.warning("%s is left to another process, which is compacting it", result.service)
        else:
            sizes = f"{counted(done.parts_before, 'part')}, now {done.parts_after:,}"
            counts = {"thinned": done.thinned, "pruned": done.pruned, "dropped": done.dropped}
            aged = [f"{count:,} {verb}" for verb, count in counts.items() if count]
            print(f"{printable(result.service)}: {'; '.join([sizes, *aged])}")
    return next((result.error.exit_code for result in results if result.error), 0)
