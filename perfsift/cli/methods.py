"""The arguments that choose a detector, which `analyze` and `evaluate` share."""

import argparse
from pathlib import Path


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not a setting; write KEY=VALUE, such as max_pvalue=0.01")
    return key.strip().replace("-", "_"), value


def add_settings(parser: argparse.ArgumentParser, flag: str, metavar: str, help: str) -> None:
    parser.add_argument(flag, action="append", default=[], type=_setting, metavar=metavar, help=help)


def add_method(parser: argparse.ArgumentParser, action: str = "store") -> None:
    again = "; may be repeated" * (action == "append")
    help = f"such as hunter, perfherder or pelt; an unknown name lists them all{again} (default: default)"
    parser.add_argument("--method", action=action, metavar="NAME", help=help)
    add_settings(parser, "--set", "KEY=VALUE", "one of the method's settings; may be repeated")
    parser.add_argument("--online", action="store_true", help="use a streaming detector, which sees no later runs")
    parser.add_argument(
        "--model", type=Path, metavar="FILE", help="with --online, use this model from `perfsift train`"
    )
