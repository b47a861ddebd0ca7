import subprocess
import textwrap
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest

from perfsift.profiler.layouts import VERSIONS
from perfsift.profiler.recorder import Recorder
from tests.interpreters import interpreters
from tests.needs import missing, need_bpf

RATE = 499
SUPPORTED = [*(f"{major}.{minor}" for major, minor in VERSIONS), "3.13t", "3.14t", "3.15t"]
NOT_PACKAGED = ["3.15t"]
KNOWN_TO_PY_SPY = ["3.9", "3.10", "3.11", "3.12", "3.13", "3.14"]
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
        if not values[-1] and version in NOT_PACKAGED:
            marks.append(pytest.mark.skip(reason=f"conda-forge has no CPython {version}; name one in PYTHONS"))
        return pytest.param(*values, id="-".join([*values[:-1], version]), marks=marks)

    if "sampler_name" in asked and "python" in asked:
        cases = [
            case(name, path, version=version, sampler=name)
            for name in samplers
            for path, version in pythons
            if name in LOADERS or version in KNOWN_TO_PY_SPY
        ]
        metafunc.parametrize(("sampler_name", "python"), cases, indirect=["python"])
    elif "python" in asked:
        metafunc.parametrize("python", [case(path, version=version) for path, version in pythons], indirect=True)
    elif "sampler_name" in asked:
        cases = [pytest.param(name, marks=[pytest.mark.long] * (name == "bcc")) for name in samplers]
        metafunc.parametrize("sampler_name", cases)


@pytest.fixture
def python(request):
    return request.param or missing("this version of CPython")


@pytest.fixture
def every_version():
    """A test that uses this runs on each `python` in `make test` too."""


@pytest.fixture
def unsupported_python():
    left_out = [*SUPPORTED, "3.5", "3.6"]  # those two cannot run the prelude
    others = [path for path, version in INTERPRETERS.items() if version not in left_out]
    return others[-1] if others else missing("CPython 3.8")


@pytest.fixture(scope="package")
def shared_recorder():
    with ExitStack() as opened:

        @cache
        def of(loader):
            need_bpf()
            return opened.enter_context(Recorder(RATE, loader))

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
        missing(f"Python.h of {python}")
    return read
