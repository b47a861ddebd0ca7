"""Merges a sample's Python and native frames (FBDetect, SOSP 2024, section 4).

The paper pairs each `_PyEval_EvalFrameDefault` with one Python frame, and so do we before 3.11. From then on one such
call runs many, and a gap in the native stack would shift the pairs, so we order by addresses on the C stack instead.
"""

import bisect
import re
from collections.abc import Iterable, Sequence
from itertools import compress, count
from typing import NamedTuple

from perfsift import frames
from perfsift.profiler.bounded import Memo
from perfsift.profiler.instructions import END_OF_MEMORY
from perfsift.profiler.perf_maps import TRAMPOLINE

_LOOP = "_PyEval_EvalFrameDefault "
# The loop, and what merely passes a call on, which differs with the version and the compiler.
_CALLING = re.compile(
    rf"""{TRAMPOLINE} | _?PyEval_(?:Eval|Vector) | _TAIL_CALL_ | _?Py(?:Function|Vectorcall)_(?:Vector)?[Cc]all
      | _?PyObject_(?:Call(?!oc)|FastCall|Vectorcall|MakeTpCall) | PyGen_am_send | PyIter_Send | _PyGen_Send
      | (?:cfunction|method)_vectorcall | slot_(?:tp|sq|mp|nb|am)_
      | (?:call_function|do_call_core|function_code_fastcall|cfunction_call|type_call|object_vacall
          |vectorcall_(?:method|unbound|maybe)|gen_(?:iternext|send|send_ex2?))\ \((?:lib)?python
    """,
    re.VERBOSE,
)
# These are work of their own at the leaf. On the way to a Python frame they only look up a property or an operator.
_DISPATCHING = re.compile(r"_?Py(?:Object|Number)_|PyIter_Next |property_descr_|type_getattro ")
_is_shown: Memo[str, bool] = Memo(lambda frame: not _CALLING.match(frame), 16384)
_is_shown_between: Memo[str, bool] = Memo(lambda frame: _is_shown[frame] and not _DISPATCHING.match(frame), 16384)


class NativeStack(NamedTuple):
    frames: list[str]  # innermost first
    ends: list[int]  # the address on the stack at which each ends, or else begins
    whole: bool  # it reaches the start of the thread


def merge(python: Sequence[str], entries: Sequence[int], native: NativeStack) -> list[str]:
    """The frames from the outermost Python one to the leaf.

    `python` runs from the leaf outwards. The entry of a frame with which a call of the interpreter's loop began is an
    address inside that call's C frame, and that of the others is 0.
    """
    merged: list[str] = []
    natives_done = pythons_done = 0
    for pythons in compress(count(1), entries):
        loop = bisect.bisect_right(native.ends, entries[pythons - 1], natives_done)
        merged += shown(native.frames[natives_done:loop], calls_python=bool(pythons_done))
        merged += python[pythons_done:pythons]
        natives_done, pythons_done = loop + 1, pythons  # past the loop, which may have no name in a stripped build
    merged += python[pythons_done:]
    merged.reverse()
    return merged


def paired_entries(python_frames: int, native: NativeStack) -> list[int]:
    """The entries for `merge`, where each Python frame has a call of the loop to itself."""
    loops = _loops(native)
    if native.whole and len(loops) == python_frames + 1:  # the innermost call has yet to link its frame, or is done
        del loops[0]
    if not native.whole:
        loops.append(END_OF_MEMORY)  # the rest ran under the next frame
    return loops[:python_frames] + [0] * (python_frames - len(loops))


def entry_after(entries: Sequence[int], native: NativeStack) -> int:
    """That of the outermost frames of a stack that was cut, which lack their own."""
    loops, last = _loops(native), max(entries)
    later = loops[bisect.bisect_left(loops, last) + bool(last) :]  # the first that ends beyond an entry holds it
    return later[0] if later else 0


def shown(native: Iterable[str], calls_python: bool = False) -> list[str]:
    """Those of the frames that a stack with Python frames keeps."""
    return tidy(filter((_is_shown_between if calls_python else _is_shown).__getitem__, native))


def tidy(native: Iterable[str]) -> list[str]:
    """Makes one placeholder of several in a row: their number says nothing."""
    kept: list[str] = []
    for frame in native:
        if not (kept and frame == kept[-1] and frame.startswith(frames.UNKNOWN)):
            kept.append(frame)
    return kept


def runs_python(native: NativeStack) -> bool:
    return bool(_loops(native))


def _loops(native: NativeStack) -> list[int]:
    return [end - 1 for frame, end in zip(native.frames, native.ends, strict=True) if frame.startswith(_LOOP)]
