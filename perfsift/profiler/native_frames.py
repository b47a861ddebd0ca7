"""The numbers by which the kernel knows native functions. A number holds in all processes."""

from typing import NamedTuple

from perfsift import frames
from perfsift.ebpf.abi import FUNCTION_NUMBERS
from perfsift.profiler.bounded import Memo
from perfsift.profiler.merge import role_of

MAX_FUNCTIONS = 1 << 16


class Numbered(NamedTuple):
    number: int
    role: int


class NativeFrames:
    def __init__(self) -> None:
        self.functions: Memo[str, Numbered] = Memo(self._numbered, FUNCTION_NUMBERS)
        self._frames: dict[int, str] = {}
        self._former_frames: dict[int, str] = {}  # for the samples that are on their way
        self._last_number = 0

    def frame_of(self, number: int) -> str:
        return self._frames.get(number) or self._former_frames.get(number, frames.UNKNOWN)

    def packed(self, frame: str) -> bytes:
        """As the kernel would put it in a sample."""
        return self.functions[frame].number.to_bytes(8, "little")

    def is_full(self) -> bool:
        return len(self._frames) > MAX_FUNCTIONS

    def start_afresh(self) -> None:
        """The kernel must then be taught anew."""
        self._former_frames, self._frames = self._frames, {}
        self.functions.clear()

    def _numbered(self, frame: str) -> Numbered:
        self._last_number = self._last_number % (FUNCTION_NUMBERS - 1) + 1
        self._frames[self._last_number] = frame
        return Numbered(self._last_number, role_of(frame))
