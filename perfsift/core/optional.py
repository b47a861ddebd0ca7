"""Libraries that may be absent: an install may have only the agent, and a new Python lacks the wheels of some."""

import sys
from importlib.util import find_spec

from perfsift.core.errors import MachineError

NEWEST_PYTHON = {"pymoo": (3, 14), "ray": (3, 14), "ruptures": (3, 13)}  # as the markers in pyproject.toml have it
_PACKAGES = {"google": "protobuf", "sklearn": "scikit-learn", "dateutil": "python-dateutil"}  # by their modules
INSTALL_ALL = "Install all of perfsift, with `pip install .` in its clone or its git URL without `#subdirectory`."


def is_installed(library: str) -> bool:
    return find_spec(library) is not None


def is_left_out(library: str) -> bool:
    """Whether even a full install lacks it on this Python."""
    return library in NEWEST_PYTHON and sys.version_info[:2] > NEWEST_PYTHON[library]


def absence(feature: str, library: str, otherwise: str = "", install: str = INSTALL_ALL) -> MachineError:
    """The error of a feature whose library is absent. `otherwise` is a sentence on how to do without."""
    why, library = "is not installed", _PACKAGES.get(library, library)
    if is_left_out(library):
        why = f"has no wheel for Python {sys.version_info.major}.{sys.version_info.minor}"
        install = "Install perfsift on Python {}.{} or older.".format(*NEWEST_PYTHON[library])
    return MachineError(f"{feature} needs the package {library}, which {why}", f"{install} {otherwise}".strip())
