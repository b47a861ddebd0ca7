"""What tests need of a machine. Only what no installer can give is a reason to skip."""

import os

import pytest

from perfsift.core.errors import MachineError
from perfsift.profiler.doctor import _kernel, _perf_events, _privilege


def missing(what):
    pytest.fail(f"{what} is missing; run `make tools`", pytrace=False)


def need_bpf():
    """A fit kernel and the privilege. A loader that is missing, or a program that is refused, is a failure."""
    try:
        for trial in (_kernel, _privilege, _perf_events):
            trial()
    except MachineError as error:
        pytest.skip(f"no eBPF here: {error.cause}")


def without_privileges(tool):
    """The words before a command that take root's capabilities from it."""
    return [tool("setpriv"), "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []


def as_another_user(tool, number):
    """The words before a command that root runs as that user.

    It still reaches the clone, the interpreter and the test's folder, any of which may lie in a private folder.
    """
    ids = [f"--reuid={number}", f"--regid={number}", "--clear-groups"]
    # access(2) ignores the capabilities of other users, but for that secure bit.
    reach = ["--inh-caps=+dac_override", "--ambient-caps=+dac_override", "--securebits=+no_setuid_fixup"]
    return [tool("setpriv"), *ids, *reach]
