"""Merges a sample's Python and native frames (FBDetect, SOSP 2024, section 4).

The paper pairs each `_PyEval_EvalFrameDefault` with one Python frame. From 3.11 one such call runs many, and a gap in
the native stack would shift the pairs, so we order the frames by their addresses on the C stack instead.
"""

from collections import deque
from collections.abc import Iterable, Sequence

from perfsift import frames
from perfsift.profiler.unwind import NativeStack

_INTERPRETER_LOOP = ("_PyEval_EvalFrame", "_PyEval_Vector ", "PyEval_EvalFrame")


def merge(python: Sequence[tuple[str, int]], native: NativeStack) -> list[str]:
    """The frames from the outermost Python one to the leaf.

    `python` runs from the leaf outwards. A frame with which a call of the interpreter's loop began comes with an
    address inside that call's C frame, and the others with 0.
    """
    merged: list[str] = []
    waiting = deque(native.frames)
    run: list[str] = []
    for frame, entry in python:
        run.append(frame)
        if entry:
            inner = []
            while waiting and waiting[0][1] <= entry:
                inner.append(waiting.popleft()[0])
            if waiting:
                waiting.popleft()  # the loop itself, which has no name in a stripped build
            merged += tidy(name for name in inner if not name.startswith(_INTERPRETER_LOOP)) + run
            run = []
    return (merged + run)[::-1]


def tidy(native: Iterable[str]) -> list[str]:
    """Makes one placeholder of several in a row: their number says nothing."""
    kept: list[str] = []
    for frame in native:
        if not (frame.startswith(frames.UNKNOWN) and kept[-1:] == [frame]):
            kept.append(frame)
    return kept


def runs_python(native: NativeStack) -> bool:
    return any(frame.startswith(_INTERPRETER_LOOP) for frame, _ in native.frames)
