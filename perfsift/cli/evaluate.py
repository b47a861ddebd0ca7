"""Scores a method on labelled series."""

import argparse

EXAMPLE = "perfsift evaluate"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(options: argparse.Namespace) -> int:
    raise NotImplementedError
