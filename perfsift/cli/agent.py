"""Profile the configured services continuously.

It samples the processes that each service's `processes` name, and writes to the store or pushes to `agent.server`.
SIGTERM or Ctrl-C ends it, with nothing lost.
"""

import argparse
import os

from perfsift.cli import arguments
from perfsift.core.errors import InputError

EXAMPLE = "perfsift agent --config /etc/perfsift/pipeline.yaml --label region=eu"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help = "a label for every sample; may be repeated (default: host=this machine's name)"
    parser.add_argument("--label", type=arguments.label, action="append", default=[], metavar="K=V", help=help)


def run(options: argparse.Namespace) -> int:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or NumPy starts a thread for each core

    from perfsift.config.file import load_config
    from perfsift.core.batches import LONGEST_TEXT, MAX_LABELS
    from perfsift.profiler.agent.main_loop import run_agent

    labels = dict(options.label)
    texts = [*labels, *labels.values()]
    if len(labels) >= MAX_LABELS or any(len(text) > LONGEST_TEXT or not text.isprintable() for text in texts):
        remedy = f"Give fewer than {MAX_LABELS}, of at most {LONGEST_TEXT} printable characters."
        raise InputError("a server would refuse these labels", remedy, "--label")
    run_agent(load_config(options.config), labels)
    return 0
