"""Score methods on your own labelled series, and search their settings.

The folder holds a file of results for each series, and labels.json: {"FILE": [ROW, ...]}, where a row is the first
of a new level, counted from 0.
"""

import argparse
from pathlib import Path

from perfsift.cli import arguments, methods
from perfsift.core.errors import InputError

EXAMPLE = "perfsift evaluate labelled/ --method default --method hunter --search"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("labels", type=Path, metavar="FOLDER", help="the folder, or the file of labels in it")
    parser.add_argument("--metric", action="append", default=[], metavar="NAME", help="where a file has several")
    methods.add_method(parser, "append")
    help = "how many runs a change may be off (default: 5), or with --online be noticed late (default: 25)"
    parser.add_argument("--margin", type=int, metavar="RUNS", help=help)
    parser.add_argument("--search", action="store_true", help="also try a grid of each method's settings")
    methods.add_settings(parser, "--try", "KEY=A,B,...", "search these values in place of that grid; may be repeated")
    arguments.add_format(parser)


def run(options: argparse.Namespace) -> int:
    from perfsift.bench.analysis import evaluation
    from perfsift.bench.detectors import registry
    from perfsift.bench.detectors.trained import Trained
    from perfsift.bench.formats import Reading
    from perfsift.bench.report.scores import scores_json, scores_lines
    from perfsift.report.terminal import progress_bar, show

    if options.margin is not None and options.margin < 0:
        raise InputError("--margin takes a number of runs", "Give 0 or more.")
    fixed, online = dict(options.set), options.online
    tried = {key: values.split(",") for key, values in getattr(options, "try")}
    searching = options.search or bool(tried)
    chosen = [registry.choose(name, fixed, online, options.model) for name in dict.fromkeys(options.method or [None])]
    if searching and any(isinstance(detector, Trained) for _, detector in chosen):
        raise InputError("this online method has no settings to search", "`perfsift train` fits it to your data.")
    trials = {name: evaluation.trials(name, fixed, tried) if searching else [] for name, _ in chosen}
    cases = evaluation.read_labelled(options.labels, Reading(options.metric, takes_flags=False))
    results = []
    with progress_bar() as bar:
        for name, detector in chosen:
            each = bar.track([detector, *trials[name]], description=name)
            first, *others = (evaluation.evaluate(name, variant, cases, options.margin, online) for variant in each)
            results.append((first, evaluation.summarise(others) if others else None))
    if options.format == "json":
        print(scores_json(cases, results, online).as_text())
    else:
        show(scores_lines(cases, results, online))
    return 0
