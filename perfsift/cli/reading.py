"""The arguments of every command that reads files of benchmark results."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from perfsift.bench.formats import Reading
    from perfsift.bench.measurements import Measurements


def add_reading(parser: argparse.ArgumentParser, files: str = "+") -> None:
    """Adds the files, --repo and the flags that settle what a file leaves open. `files` is argparse's `nargs`."""
    parser.add_argument(
        "files", nargs=files, metavar="FILE", help="a file or folder of results, or - for standard input"
    )
    group = parser.add_argument_group(
        "reading the files", "NAME may hold * and ?. Flags with NAME or COLUMN may repeat."
    )
    for flag, metavar, help in (
        ("--metric", "NAME", "read only this metric"),
        ("--higher-is-better", "NAME", "a fall of this metric is a regression (default: told by its unit or name)"),
        ("--lower-is-better", "NAME", "a rise of this metric is a regression"),
        ("--attribute", "COLUMN", "this column describes a run, and is no metric"),
        ("--series-by", "COLUMN", "each value of this column has series of its own"),
    ):
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=help)
    group.add_argument("--order-by", metavar="KEY", help="the column that orders runs, or `rows` for the order given")
    group.add_argument("--newest-first", action="store_true", help="the runs are given from the newest to the oldest")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where 1,234 leaves it open")
    group.add_argument("--dates", choices=("day-first", "month-first"), help="where 01/02/2026 leaves it open")
    group.add_argument("--repo", type=Path, metavar="FOLDER", help="the git repository of the runs' commits")


def reading_of(options: argparse.Namespace, by_branch: bool = False) -> "Reading":
    from perfsift.bench.formats import Reading

    return Reading(
        options.metric,
        options.higher_is_better,
        options.lower_is_better,
        options.attribute,
        options.series_by,
        options.order_by,
        options.newest_first,
        options.decimal,
        options.dates,
        by_branch,
    )


def read(options: argparse.Namespace, by_branch: bool = False) -> "list[Measurements]":
    """Return the series in the files, oldest run first: by ancestry with --repo, else by time or number."""
    from perfsift.bench.formats import read_results
    from perfsift.report.terminal import working

    with working("Reading"):
        series = read_results(options.files, reading_of(options, by_branch))
    if options.repo and not options.order_by and any(len(history.values) > 1 for history in series):
        from perfsift.bench.results.ancestry import by_ancestry

        return by_ancestry(series, options.repo)
    return series
