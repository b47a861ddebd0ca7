"""The CPythons that the tests run on. `make tools` installs those that pyenv lacks."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from tests.needs import missing


@cache
def interpreters():
    """Each interpreter under pyenv or .tools, on PATH or in PYTHONS, with its version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    paths = [*pyenv.glob("versions/3.*/bin/python3"), sys.executable, *os.environ.get("PYTHONS", "").split(":")]
    paths += Path(__file__).parents[1].glob(".tools/python-*/bin/python3")
    paths += [Path(folder, "python3") for folder in os.get_exec_path() if not folder.endswith("shims")]
    ask = "import sys; print('%d.%d' % sys.version_info[:2] + sys.abiflags.strip('m'))"
    real = sorted({str(Path(path).resolve()) for path in paths if Path(path).is_file()})
    return {path: subprocess.check_output([path, "-Sc", ask], text=True).strip() for path in real}


def python_of(version):
    found = (path for path, other in interpreters().items() if other == version)
    return next(found, None) or missing(f"CPython {version}")
