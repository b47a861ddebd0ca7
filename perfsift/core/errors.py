"""Errors that a user can act on. Each kind has its own exit status; 1 is left to crashes and 2 to bad usage."""

import re

EXIT_REGRESSION = 3

# Control codes, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """One line of someone else's text, which cannot drive a terminal."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


class PerfsiftError(Exception):
    """What went wrong, what to do about it, and where: a file, a line, a setting."""

    exit_code = 4

    def __init__(self, cause: str, remedy: str, place: str = "") -> None:
        super().__init__(cause, remedy, place)  # all three, so that the error survives pickling between workers
        self.cause = cause
        self.remedy = remedy
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}. {self.remedy}" if self.place else f"{self.cause}. {self.remedy}"


class BugError(PerfsiftError):
    """A crash in one part of the work, which need not stop the rest."""

    exit_code = 1


class InputError(PerfsiftError):
    """A file or an argument cannot be understood."""


class TooLargeError(InputError):
    """An input is beyond a limit on its size."""


class ConfigError(PerfsiftError):
    """The settings are wrong, or name something that is not there."""

    exit_code = 5


class MachineError(PerfsiftError):
    """This machine lacks a privilege, a kernel feature or a program."""

    exit_code = 6


class StoreError(PerfsiftError):
    """The store cannot be read or written."""

    exit_code = 7


class TooLittleDataError(PerfsiftError):
    """There are not enough samples to give the answer that was asked for."""

    exit_code = 8
