"""The one normaliser of frames: a function keeps its name from build to build, process to process, release to release.

The rules go by the text alone, so they serve every source, and what is stored too. Stored names must follow them: a
change to a rule needs a step in `store/migration.py`.
"""

import re
import unicodedata
from collections.abc import Sequence

from perfsift.core.frames import UNKNOWN, join_frame, label_of
from perfsift.core.names.files import normal_file
from perfsift.core.names.functions import normal_function
from perfsift.core.names.notations import name_and_file

_MOST_PASSES = 8  # real frames settle in two
_PROCESS_OR_THREAD = re.compile(
    r"""process\ \d+(?::".*)?                            # py-spy --subprocesses
      | [Tt]hread\ \((?:\d+|0x[0-9A-Fa-f]+)\)(?::.*)?    # py-spy --threads, dotnet-trace
      | Process(?:32|64)?\ .*\(\d+\)(?:\ Args:.*)?       # dotnet-trace
      | \[[^=]*\ tid=\d+\]                               # async-profiler --threads
    """,
    re.VERBOSE,
)
_COMMAND = re.compile(r"([^\s()\[\]]{1,64}?)(?:-(?:\d[\d.]*+|\?)(?:/\d++)?)++")  # java-4711/4712, shop-1.4.2
_KERNEL_THREAD = re.compile(r"(kworker|ksoftirqd|migration|swapper)/u?\d\S*")
_NAMELESS_THREAD = re.compile(r"\[tid=\d+\]")


def normal_frame(frame: str, roots: Sequence[str] = ()) -> str:
    """Return the frame's normal name, which normalises to itself. It is empty for a process's or a thread's name."""
    for _ in range(_MOST_PASSES):  # one mark can hide another
        frame = unicodedata.normalize("NFC", frame)  # macOS spells an accent as a character of its own
        if _PROCESS_OR_THREAD.fullmatch(frame):
            return ""
        if label_of(frame):
            break
        name, file = name_and_file(frame, roots)
        name, file = normal_function(name, file) or UNKNOWN, normal_file(file, roots)
        if frame == (f"{name} ({file})" if file else name):
            break
        frame = join_frame(name, file)
    return frame


def normal_root(frame: str) -> str:
    """Return a root frame without the process and thread ids that tools write after the command's name."""
    if found := _KERNEL_THREAD.fullmatch(frame) or _COMMAND.fullmatch(frame):
        return normal_frame(found[1]) or UNKNOWN
    return "[thread]" if _NAMELESS_THREAD.fullmatch(frame) else frame
