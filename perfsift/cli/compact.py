"""Joins small files, and thins or drops old samples."""

import argparse

EXAMPLE = "perfsift compact"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(options: argparse.Namespace) -> int:
    raise NotImplementedError
