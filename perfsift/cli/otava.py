"""Runs Hunter's and Otava's commands."""

import argparse

EXAMPLE = "perfsift otava"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(options: argparse.Namespace) -> int:
    raise NotImplementedError
