"""Lets the tests run on a Python for which a library has no wheel."""

import pytest

from perfsift.bench.detectors import registry
from perfsift.core.errors import MachineError
from perfsift.core.optional import is_left_out

needs_pymoo = pytest.mark.skipif(is_left_out("pymoo"), reason="pymoo has no wheel for this Python")
needs_ray = pytest.mark.skipif(is_left_out("ray"), reason="Ray has no wheel for this Python")
needs_ruptures = pytest.mark.skipif(is_left_out("ruptures"), reason="ruptures has no wheel for this Python")


def _is_usable(method):
    try:
        registry.create(method)
    except MachineError:
        assert is_left_out("ruptures")
        return False
    return True


# Those with settings. The trained ones need longer series, and have their own tests in detect/online.
METHODS = [name for name in registry.DETECTORS if not registry.is_trained(name) and _is_usable(name)]
