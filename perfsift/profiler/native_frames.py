"""Interns native functions as the numbers that BPF maps and samples hold. A number is the same in all processes."""

from typing import NamedTuple

from perfsift.core import frames
from perfsift.ebpf.abi import FUNCTION_NUMBERS
from perfsift.profiler.caches import Memo
from perfsift.profiler.merge import role_of
from perfsift.profiler.naming import sampled_frame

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
        self._normal: Memo[tuple[str, tuple[str, ...]], str] = Memo(lambda key: sampled_frame(*key), MAX_FUNCTIONS)

    def frame_of(self, number: int, roots: tuple[str, ...]) -> str:
        """Return the normalised frame of a number. Names in a perf map hold paths, which `roots` shorten."""
        frame = self._frames.get(number) or self._former_frames.get(number, frames.UNKNOWN)
        return self._normal[frame, roots]

    def packed(self, frame: str) -> bytes:
        """Return the frame's number as the kernel would put it in a sample."""
        return self.functions[frame].number.to_bytes(8, "little")

    def is_full(self) -> bool:
        return len(self._frames) > MAX_FUNCTIONS

    def reset(self) -> None:
        """Forget all numbers. The BPF maps must then be filled again."""
        self._former_frames, self._frames = self._frames, {}
        self.functions.clear()

    def _numbered(self, frame: str) -> Numbered:
        self._last_number = self._last_number % (FUNCTION_NUMBERS - 1) + 1
        self._frames[self._last_number] = frame
        return Numbered(self._last_number, role_of(frame))
