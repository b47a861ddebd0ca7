"""Tells a language runtime's frames from the program's: the interpreter's functions, and the garbage collector."""

import re

import numpy as np

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.frames import UNKNOWN, is_python, split_frame
from perfsift.core.model import Mask

COLLECTOR = "[garbage collection]"

_INTERPRETER = re.compile(r".* \((lib)?python[\d.]*t?(\.so[^)]*)?\)")
_COLLECTS = re.compile(
    r"""(?: gc_collect_(?:main|generations|with_callback|young|increment|full|region) | _PyGC_Collect | _Py_RunGC
          | collect_(?:generations|with_callback)(?=\ \((?:lib)?python)
          | runtime\.(?:gcAssistAlloc|gcBgMarkWorker|bgsweep)
          | v8::internal::Heap::CollectGarbage | \(garbage\ collector\) | \[garbage\ collection\]
        )(?!\w)""",
    re.VERBOSE,
)
_ASKS_TO_COLLECT = re.compile(r"(?:gc_collect|gc_collect_impl) \((?:lib)?python")
# A stripped CPython names only what it exports. Unnamed code right below these is the collector, or the allocator.
_MAY_COLLECT = re.compile(
    r"(?:PyType_GenericAlloc|_PyObject_GC_(?:New|NewVar|Malloc|Link)|Py(?:Tuple|List|Dict)_New|_Py_HandlePending) \("
)


def is_interpreter(frame: str) -> bool:
    return bool(_INTERPRETER.fullmatch(frame))


def interpreter_at(stacks: StackTable) -> Mask:
    """Return for each position whether it is a C function of the interpreter, in a stack that has Python frames.

    Those come and go with the syntax that a call uses, and how time divides among them differs from run to run.
    """
    is_internal = _matching(stacks, _INTERPRETER)
    if not is_internal.any():
        return np.zeros(len(stacks.flat), bool)
    has_python = stacks.containing(np.flatnonzero(list(map(is_python, stacks.frames))))
    internal: Mask = is_internal[stacks.flat] & has_python[stacks.stack_at]
    return internal


def collector_at(stacks: StackTable) -> Mask:
    """Return for each position whether a garbage collection begins there that the program did not ask for.

    A collection runs in whichever function allocates next, so its callers say nothing of who made the garbage.
    """
    begins: Mask = _matching(stacks, _COLLECTS)[stacks.flat]
    allocating = np.flatnonzero(_matching(stacks, _MAY_COLLECT)[stacks.flat[:-1]])
    allocating = allocating[stacks.caller_at[allocating + 1] != NO_CALLER]
    callees = np.unique(stacks.flat[allocating + 1]).tolist()
    unnamed = [callee for callee in callees if split_frame(stacks.frames[callee])[0] == UNKNOWN]
    begins[allocating] |= np.isin(stacks.flat[allocating + 1], unnamed)
    if begins.any():
        begins &= ~stacks.containing(np.flatnonzero(_matching(stacks, _ASKS_TO_COLLECT)))[stacks.stack_at]
    return begins


def _matching(stacks: StackTable, pattern: re.Pattern[str]) -> Mask:
    return np.fromiter(map(bool, map(pattern.match, stacks.frames)), bool, len(stacks.frames))
