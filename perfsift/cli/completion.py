"""Print the script that makes a shell complete perfsift's commands and options."""

import argparse
from pathlib import Path

EXAMPLE = "perfsift completion bash > ~/.local/share/bash-completion/completions/perfsift"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash", "zsh", "fish", "tcsh"), help="the shell that is to read it")


def run(options: argparse.Namespace) -> int:
    import shtab

    from perfsift.cli import make_parser

    pending = [parser := make_parser()]
    while pending:
        for action in pending.pop()._actions:
            if isinstance(action.choices, dict):
                pending += action.choices.values()
            elif action.type is Path or action.metavar in ("FILE", "FOLDER", "BEFORE", "AFTER"):
                action.complete = shtab.FILE  # type: ignore[attr-defined]
    print(shtab.complete(parser, options.shell))
    return 0
