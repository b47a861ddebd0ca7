"""Finds changes in benchmark results."""

import argparse

EXAMPLE = "perfsift analyze"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(options: argparse.Namespace) -> int:
    raise NotImplementedError
