"""Types of arguments that several commands share."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from perfsift import units

T = TypeVar("T")


def _explaining(parse: Callable[[str], T]) -> Callable[[str], T]:
    """argparse shows an error's own words only for `ArgumentTypeError`."""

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


time = _explaining(units.parse_time)
duration = _explaining(units.parse_duration)
label = _explaining(_label)
service = _explaining(_service)
