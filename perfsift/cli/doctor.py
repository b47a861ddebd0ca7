"""Say what this machine lacks, and the remedy.

Each need is tried for real. The exit status is non-zero only if perfsift is unusable.
"""

import argparse

EXAMPLE = "perfsift doctor"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(options: argparse.Namespace) -> int:
    from perfsift.profiler.doctor import run_checks

    status = 0
    for check in run_checks(options.config):
        verdict = "ok" if not check.error else "error" if check.essential else "warning"
        print(f"{verdict:8} {check.name:15} {check.error or check.found}", flush=True)
        if check.error and check.essential:
            status = status or check.error.exit_code
    return status
