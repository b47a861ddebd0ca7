"""Arguments that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from perfsift.core import units
from perfsift.core.errors import EXIT_REGRESSION, TooLittleDataError
from perfsift.core.measure import COST_TYPES

if TYPE_CHECKING:
    from perfsift.report.contents import Report

T = TypeVar("T")


def _argument_type(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Wrap a parser for argparse, which shows an error's own message only for `ArgumentTypeError`."""

    def parse_argument(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_argument


def _label(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise ValueError(f"{text!r} is not a label; write KEY=VALUE, such as region=eu")
    return key, value


def _service(text: str) -> str:
    if not text.strip():
        raise ValueError("a service needs a name")
    return text


def _folder(text: str) -> Path:
    if "://" in text or not text:
        raise ValueError(f"{text!r} is not a folder of this machine")
    return Path(text)


folder = _argument_type(_folder)
time = _argument_type(units.parse_time)
duration = _argument_type(units.parse_duration)
share = _argument_type(units.parse_share)
label = _argument_type(_label)
service = _argument_type(_service)


def add_command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]", name: str, about: str, example: str
) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=about.splitlines()[0],
        description=about,
        epilog=f"example:\n  {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a later flag would break a script's abbreviation
    )


def add_services(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--service", action="append", default=[], help="only this one; may be repeated")


def add_type(parser: argparse.ArgumentParser, otherwise: str = "") -> None:
    """With `otherwise`, which says what is done without the option, its default is None."""
    help = f"the type of profile (default: {otherwise or 'cpu'})"
    parser.add_argument("--type", choices=COST_TYPES, default=None if otherwise else "cpu", help=help)


def add_format(parser: argparse.ArgumentParser, documents: bool = False) -> None:
    formats = ("text", "json", "markdown", "html") if documents else ("text", "json")
    parser.add_argument("--format", choices=formats, default="text", help="(default: text)")


def add_gate(parser: argparse.ArgumentParser) -> None:
    help = f"exit with status {EXIT_REGRESSION} if a regression is open, and fail too if a scan has no result"
    parser.add_argument("--fail-on-regression", action="store_true", help=help)


def gate(report: "Report") -> int:
    """Return the exit status under --fail-on-regression. An incomplete report raises, so the gate does not pass."""
    if any(regression.is_open for regression in report.regressions):
        return EXIT_REGRESSION
    if not report.is_complete:
        remedy = "`perfsift report` says which, and what it lacks."
        raise TooLittleDataError("not every scan could judge, so there may be regressions", remedy)
    return 0
