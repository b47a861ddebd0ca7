"""Records a verdict on a regression."""

import argparse

EXAMPLE = "perfsift triage"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(options: argparse.Namespace) -> int:
    raise NotImplementedError
