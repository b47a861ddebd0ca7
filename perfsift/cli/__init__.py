"""The `perfsift` command. Each subcommand is a module with a docstring, `EXAMPLE`, `add_arguments` and `run`.

Those modules import the rest of perfsift inside `run`, so that `--help` loads no heavy library.
"""

import argparse
import errno
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from keyword import iskeyword
from pathlib import Path

from perfsift.cli.arguments import add_command
from perfsift.core.errors import MachineError, PerfsiftError, printable
from perfsift.core.optional import absence

COMMANDS = (
    "demo",
    "init",
    "record",
    "agent",
    "serve",
    "ingest",
    "import",
    "export",
    "check",
    "scan",
    "report",
    "explain",
    "diff",
    "triage",
    "prove",
    "notify",
    "compact",
    "backup",
    "restore",
    "verify",
    "move-state",
    "analyze",
    "results",
    "evaluate",
    "train",
    "history",
    "otava",
    "simulate",
    "doctor",
    "completion",
)
_OUTPUT_ERRORS = (errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status."""
    options = make_parser().parse_args(argv)
    log, handler = logging.getLogger("perfsift"), _ToStandardError()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    sys.stdout = sys.stdout or io.StringIO()  # it was closed by whoever started us
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the locale cannot spell must not end the command
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status: int = options.run(options)
        sys.stdout.flush()
    except PerfsiftError as error:
        log.error("%s", error)
        return error.exit_code
    except ModuleNotFoundError as error:  # a server may have only what the agent needs
        log.error("%s", absence("this command", str(error.name).partition(".")[0]))
        return MachineError.exit_code
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except OSError as error:
        if error.filename or error.errno not in _OUTPUT_ERRORS:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        if isinstance(error, BrokenPipeError):
            return 128 + signal.SIGPIPE
        log.error("cannot write the output (%s). Free some space, or send it elsewhere.", error.strerror)
        return MachineError.exit_code
    finally:
        log.removeHandler(handler)
    return status


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        # Looked up each time: a progress display puts its own stream in place of `sys.stderr`.
        print(f"perfsift: {level}{printable(record.getMessage())}", file=sys.stderr)
        if record.exc_info:
            lines = logging.Formatter().formatException(record.exc_info).splitlines()
            print(*map(printable, lines), sep="\n", file=sys.stderr)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print("perfsift", import_module("importlib.metadata").version("perfsift"))
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    about = "Finds the function that got slower, and the commit that did it."
    settings = "the settings (default: pipeline.yaml in the current folder, if there is one)"
    parser = argparse.ArgumentParser(prog="perfsift", description=about, allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.add_argument("--config", type=Path, metavar="FILE", help=settings)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name.replace('-', '_')}{'_' * iskeyword(name)}")
        command = add_command(commands, name, str(module.__doc__), module.EXAMPLE)
        command.add_argument("--config", type=Path, metavar="FILE", default=argparse.SUPPRESS, help=settings)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
