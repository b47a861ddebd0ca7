"""Merges a sample's Python and native frames (FBDetect, SOSP 2024, section 4).

The paper pairs each `_PyEval_EvalFrameDefault` with one Python frame, and so do we before 3.11. From then on one such
call runs many, and a gap in the native stack would shift the pairs, so the walk finds each call by its address on the C
stack. Either way both kinds of frames come in runs, cut at those calls, and merging is taking the runs by turns.
"""

import re

from perfsift.ebpf.abi import MARK, Role
from perfsift.profiler.perf_maps import TRAMPOLINE

_LOOP = "_PyEval_EvalFrameDefault "
# The loop, and what merely passes a call on, which differs with the version and the compiler.
_CALLING = re.compile(
    rf"""{TRAMPOLINE} | _?PyEval_(?:Eval|Vector) | _TAIL_CALL_ | _?Py(?:Function|Vectorcall)_(?:Vector)?[Cc]all
      | _?PyObject_(?:Call(?!oc)|FastCall|Vectorcall|MakeTpCall) | PyGen_am_send | PyIter_Send | _PyGen_Send
      | _Py\w*Call\w*_StackRef | (?:cfunction|method)_vectorcall | slot_(?:tp|sq|mp|nb|am)_
      | (?:call_function|do_call_core|function_code_fastcall|cfunction_call|type_call|object_vacall
          |vectorcall_(?:method|unbound|maybe)|gen_(?:iternext|send|send_ex2?))\ \((?:lib)?python
    """,
    re.VERBOSE,
)
# These are work of their own at the leaf. On the way to a Python frame they only look up a property or an operator.
_DISPATCHING = re.compile(r"_?Py(?:Object|Number)_|PyIter_Next |property_descr_|type_getattro ")


def role_of(frame: str) -> int:
    """Return the bits of `Role` for a native frame."""
    if _CALLING.match(frame):
        return Role.HIDDEN_AT_LEAF | Role.HIDDEN_BETWEEN | Role.LOOP * frame.startswith(_LOOP)
    return Role.HIDDEN_BETWEEN * bool(_DISPATCHING.match(frame))


def merge(python: bytes, native: bytes, is_paired_to_the_end: bool) -> tuple[bytes, bool]:
    """Return the frames from the leaf to the outermost Python one, and whether the native walk got that far."""
    pythons, natives = python.split(MARK), native.split(MARK)
    count = len(pythons) - 1
    if is_paired_to_the_end and len(natives) == count + 2:  # the innermost call has yet to link its frame, or is done
        natives[:2] = [natives[0] + natives[1]]
    runs = [b""] * (2 * count)
    runs[1::2] = pythons[:count]
    runs[: 2 * len(natives) : 2] = natives[:count]
    return b"".join(runs), len(natives) > count
