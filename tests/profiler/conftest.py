import os
import shutil
import subprocess
import sys
import textwrap
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest

from perfsift.errors import MachineError
from perfsift.profiler.layouts import VERSIONS
from perfsift.profiler.recorder import Recorder

RATE = 499
SUPPORTED = [*(f"{major}.{minor}" for major, minor in VERSIONS), "3.13t", "3.14t", "3.15t"]
LOADERS = ["libbpf", "bcc"]
# `make test-long` has the other pairs. These three tell the calls of the interpreter's loop apart in the three ways.
QUICK = {"libbpf": ["3.10", "3.11", "3.14t"], "bcc": ["3.14t"], "py-spy": ["3.12"]}

# Work is measured in CPU time, so that a busy machine gives as many samples as an idle one.
PRELUDE = """\
import sys, time
def repeat(seconds, *jobs):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        for job in jobs:
            job()
"""


def interpreters():
    """Each interpreter under pyenv or .tools, on PATH or in PYTHONS, with its version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    paths = [*pyenv.glob("versions/3.*/bin/python3"), sys.executable, *os.environ.get("PYTHONS", "").split(":")]
    paths += Path(__file__).parents[2].glob(".tools/python-*/bin/python3")
    paths += [Path(folder, "python3") for folder in os.get_exec_path() if not folder.endswith("shims")]
    ask = "import sys; print('%d.%d' % sys.version_info[:2] + sys.abiflags.strip('m'))"
    real = sorted({str(Path(path).resolve()) for path in paths if Path(path).is_file()})
    return {path: subprocess.check_output([path, "-Sc", ask], text=True).strip() for path in real}


INTERPRETERS = interpreters()


def pytest_generate_tests(metafunc):
    """A test runs on each `python`, and with each loader as `ebpf` or with each sampler as `recorder`."""
    asked = metafunc.fixturenames
    samplers = [*LOADERS, "py-spy"] if "recorder" in asked else LOADERS
    pythons = [(path, version) for path, version in INTERPRETERS.items() if version in SUPPORTED]
    pythons += [(None, version) for version in SUPPORTED if version not in INTERPRETERS.values()]

    def case(*values, version, sampler="libbpf"):
        is_first = values[-1] == next(path for path, other in pythons if other == version)
        is_quick = (version in QUICK[sampler] and is_first) or (sampler == "libbpf" and "every_version" in asked)
        marks = [] if is_quick else [pytest.mark.long]
        if not values[-1]:
            marks.append(pytest.mark.skip(reason=f"no CPython {version}; name one in PYTHONS"))
        if sampler == "py-spy" and version.endswith("t"):
            marks.append(pytest.mark.skip(reason="py-spy cannot read free-threaded builds"))
        return pytest.param(*values, id="-".join([*values[:-1], version]), marks=marks)

    if "sampler_name" in asked and "python" in asked:
        cases = [case(name, path, version=version, sampler=name) for name in samplers for path, version in pythons]
        metafunc.parametrize(("sampler_name", "python"), cases)
    elif "python" in asked:
        metafunc.parametrize("python", [case(path, version=version) for path, version in pythons])
    elif "sampler_name" in asked:
        cases = [pytest.param(name, marks=[pytest.mark.long] * (name == "bcc")) for name in samplers]
        metafunc.parametrize("sampler_name", cases)


@pytest.fixture
def every_version():
    """A test that uses this runs on each `python` in `make test` too."""


@pytest.fixture
def unsupported_python():
    left_out = [*SUPPORTED, "3.5", "3.6"]  # those two cannot run the prelude
    others = [path for path, version in INTERPRETERS.items() if version not in left_out]
    return others[-1] if others else pytest.skip("no CPython of an unsupported version; name one in PYTHONS")


@pytest.fixture(scope="package")
def shared_recorder():
    with ExitStack() as opened:

        @cache
        def of(loader):
            try:
                return opened.enter_context(Recorder(RATE, loader))
            except MachineError as error:
                if any(lack in error.cause for lack in ("privilege", "not installed", "needs", "does not describe")):
                    pytest.skip(str(error))
                raise

        yield of


@pytest.fixture
def ebpf(shared_recorder, sampler_name):
    recorder = shared_recorder(sampler_name)
    recorder.take()
    return recorder


@pytest.fixture
def recorder(request, sampler_name):
    if sampler_name in LOADERS:
        yield request.getfixturevalue("ebpf")
    else:
        with Recorder(199, sampler_name) as recorder:
            yield recorder


@pytest.fixture
def script(tmp_path):
    def write(source, name="main.py"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(PRELUDE + textwrap.dedent(source), encoding="utf-8")
        return path

    return write


class Stacks:
    def __init__(self, profile, losses, output):
        self.profile, self.losses, self.output = profile, losses, output
        self.whole = profile.merged()

    def count(self, *names):
        """The samples whose stacks hold all of these names."""
        return sum(count for stack, count in self.whole.items() if set(names) <= set(self.names(stack)))

    def holding(self, name):
        return [stack for stack in self.whole if name in self.names(stack)]

    def paths_to(self, name):
        """The ways in which a function was reached, in Python frames."""
        paths = [self.names(frame for frame in stack if frame.endswith((".py)", "]"))) for stack in self.holding(name)]
        return {";".join(path[: path.index(name) + 1]) for path in paths}

    @staticmethod
    def names(stack):
        return [frame.split(" (")[0] for frame in stack]


@pytest.fixture
def record():
    def run(recorder, *argv, **popen_keywords):
        before = recorder.losses()
        with recorder.launch(argv, stdout=subprocess.PIPE, text=True, **popen_keywords) as process:
            try:
                output, _ = process.communicate(timeout=60)
            finally:
                process.kill()
        assert process.returncode == 0
        profile = recorder.take()
        losses = {reason: count - before.get(reason, 0) for reason, count in recorder.losses().items()}
        return Stacks(profile, losses, output)

    return run


@pytest.fixture
def cc(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")

    def build(source, name, *flags):
        subprocess.run(["cc", "-xc", "-", "-o", tmp_path / name, *flags], input=source, text=True, check=True)
        return tmp_path / name

    return build


@pytest.fixture
def build_setting(python):
    def read(name):
        ask = f"import sysconfig; print(sysconfig.get_config_var({name!r}))"
        return subprocess.check_output([python, "-c", ask], text=True).strip()

    if not Path(read("INCLUDEPY"), "Python.h").exists():
        pytest.skip(f"{python} has no headers")
    return read
