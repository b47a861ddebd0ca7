"""Maps a history from a few of its revisions."""

import argparse

EXAMPLE = "perfsift history"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(options: argparse.Namespace) -> int:
    raise NotImplementedError
