"""Merges a sample's Python and native frames (FBDetect, SOSP 2024, section 4).

The paper pairs each `_PyEval_EvalFrameDefault` with one Python frame, and so do we before 3.11. From then on one such
call runs many, and a gap in the native stack would shift the pairs, so the walk finds each call by its address on the C
stack. Either way both kinds of frames come in runs, cut at those calls, and merging is taking the runs by turns.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import chain

from perfsift import frames
from perfsift.model import Stack
from perfsift.profiler.bounded import Memo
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


def merge(python: Sequence[Stack], native: Sequence[Stack]) -> Stack:
    """The frames from the outermost Python one to the leaf.

    The runs come innermost first, and each has its own frames outermost first. A native run is what the Python run of
    the same number called. Where the native walk ended early, the outer ones are missing.
    """
    runs: list[Stack] = [()] * (2 * len(python))
    runs[1::2] = python
    runs[: 2 * len(native) : 2] = native[: len(python)]
    runs.reverse()
    return tuple(chain.from_iterable(runs))


def shown(native: Iterable[str], calls_python: bool = False) -> Stack:
    """Those of the frames that a stack with Python frames keeps."""
    return tidy(filter((_is_shown_between if calls_python else _is_shown).__getitem__, native))


def tidy(native: Iterable[str]) -> Stack:
    """Makes one placeholder of several in a row: their number says nothing."""
    kept: list[str] = []
    for frame in native:
        if not (kept and frame == kept[-1] and frame.startswith(frames.UNKNOWN)):
            kept.append(frame)
    return tuple(kept)


def is_loop(frame: str) -> bool:
    return frame.startswith(_LOOP)
