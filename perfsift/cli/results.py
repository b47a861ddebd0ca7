"""Stores benchmark results run by run, and compares a branch with its base."""

import argparse

EXAMPLE = "perfsift results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(options: argparse.Namespace) -> int:
    raise NotImplementedError
