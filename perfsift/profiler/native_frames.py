"""The numbers by which the kernel knows native functions, and the frames that runs of them stand for."""

from perfsift import frames
from perfsift.ebpf.abi import FUNCTION_NUMBERS
from perfsift.model import Stack
from perfsift.profiler.bounded import Memo
from perfsift.profiler.merge import shown

MAX_FUNCTIONS = 1 << 16
MAX_RUNS = 16384


class NativeFrames:
    """A number holds in all processes, so a run of them is named once."""

    def __init__(self) -> None:
        self.numbers: Memo[str, int] = Memo(self._new_number, FUNCTION_NUMBERS)
        self.at_leaf: Memo[bytes, Stack] = Memo(lambda run: shown(self.all_of(run)), MAX_RUNS)
        self.between: Memo[bytes, Stack] = Memo(lambda run: shown(self.all_of(run), calls_python=True), MAX_RUNS)
        self._frames: dict[int, str] = {}
        self._former_frames: dict[int, str] = {}  # for the samples that are on their way
        self._last_number = 0

    def all_of(self, run: bytes) -> list[str]:
        """Outermost first."""
        numbers = reversed(memoryview(run).cast("I"))
        return [self._frames.get(number) or self._former_frames.get(number, frames.UNKNOWN) for number in numbers]

    def is_full(self) -> bool:
        return len(self._frames) > MAX_FUNCTIONS

    def start_afresh(self) -> None:
        """The kernel must then be taught anew."""
        self._former_frames, self._frames = self._frames, {}
        for memo in (self.numbers, self.at_leaf, self.between):
            memo.clear()

    def _new_number(self, frame: str) -> int:
        self._last_number = (self._last_number + 1) % FUNCTION_NUMBERS
        self._frames[self._last_number] = frame
        return self._last_number
