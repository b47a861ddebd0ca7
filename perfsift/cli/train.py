"""Train the model that `analyze --online` uses.

Without a folder this rebuilds the model that perfsift ships, from simulated streams. With one, it learns from your
labelled series too, and takes its thresholds from them alone. The model is a JSON file, for `analyze --model`.
"""

import argparse
import logging
from pathlib import Path

from perfsift.core.errors import InputError, MachineError
from perfsift.core.optional import absence

EXAMPLE = "perfsift train labelled/ --output model.json"
_SIMULATED_ALONE, _SIMULATED_BESIDE = 30_000, 3_000

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, metavar="FOLDER", help="series with a labels.json, as `evaluate` reads them")
    add("--output", type=Path, required=True, metavar="FILE", help="where to write the model")
    defaults = f"{_SIMULATED_ALONE:,}, or {_SIMULATED_BESIDE:,} with a folder"
    add("--simulated", type=int, metavar="N", help=f"how many simulated changes to learn from (default: {defaults})")
    add("--seed", type=int, default=1, metavar="N", help="(default: 1)")


def run(options: argparse.Namespace) -> int:
    try:
        from perfsift.detect.online.training import STAGES, train
    except ModuleNotFoundError as error:
        if not str(error.name).startswith("pymoo"):
            raise
        remedy = "Run `pip install '.[train]'` in a clone of perfsift, or `pip install pymoo`."
        raise absence("training", "pymoo", install=remedy) from error
    from perfsift.bench.analysis.training import training_streams
    from perfsift.core.durable import write_durably
    from perfsift.report.terminal import progress_bar

    if not 0 <= options.seed < 2**32:
        raise InputError("it is out of range", "Give a whole number from 0 to 4,294,967,295.", "--seed")
    if options.output.is_dir() or not options.output.parent.is_dir():
        raise InputError("no file can be written there", "Name a file in a folder that exists.", str(options.output))
    default = _SIMULATED_BESIDE if options.folder else _SIMULATED_ALONE
    streams = training_streams(
        options.folder, default if options.simulated is None else options.simulated, options.seed
    )
    with progress_bar() as progress:
        task = progress.add_task("", total=STAGES, completed=-1)
        model = train(*streams, options.seed, lambda stage: progress.update(task, description=stage, advance=1))
    try:
        write_durably(options.output, f"{model.model_dump_json()}\n".encode())
    except OSError as error:
        remedy = "Check the folder's permissions and free space."
        raise MachineError(f"cannot write the model ({error.strerror})", remedy, str(options.output)) from error
    log.info("wrote %s; `perfsift evaluate --online --model` scores it on series that it has not seen", options.output)
    return 0
