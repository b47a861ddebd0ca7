"""The frames that the kernel's fingerprints of Python functions stand for."""

from collections.abc import Callable, Mapping

from perfsift import frames
from perfsift.ebpf import abi
from perfsift.model import Stack
from perfsift.profiler.bounded import Memo
from perfsift.profiler.naming import Namer
from perfsift.profiler.paths import View

MAX_FUNCTIONS = MAX_RUNS = 16384


class PythonFrames:
    """For the processes of one view and one set of roots. Whole stacks seldom come twice, but their runs do."""

    def __init__(
        self, view: View, roots: tuple[str, ...], functions: Mapping[int, abi.Function], ask_for: Callable[[int], None]
    ) -> None:
        self.namer = Namer(view)
        self._roots = roots
        self._functions = functions
        self._ask_for = ask_for
        self._frames = Memo(self._frame, MAX_FUNCTIONS)
        self._runs = Memo(self._run, MAX_RUNS)
        self._lacking: list[int] = []

    def runs(self, python: bytes) -> tuple[list[Stack], bool]:
        """A sample's runs, and whether all their functions have names."""
        packed = python.split(abi.PYTHON_MARK)[:-1]
        runs = list(map(self._runs.__getitem__, packed))
        if not self._lacking:
            return runs, True
        for run in packed:
            self._runs.pop(run, None)
        while self._lacking:
            self._frames.pop(fingerprint := self._lacking.pop(), None)
            self._ask_for(fingerprint)
        return runs, False

    def _run(self, packed: bytes) -> Stack:
        return tuple(map(self._frames.__getitem__, reversed(memoryview(packed).cast("Q"))))

    def _frame(self, fingerprint: int) -> str:
        if fingerprint not in self._functions:
            self._lacking.append(fingerprint)
            return frames.UNKNOWN
        _, name, file, first_line = self._functions[fingerprint]
        return self.namer.frame(name, file, first_line, self._roots)
