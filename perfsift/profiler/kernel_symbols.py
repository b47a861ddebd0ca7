"""Names for the kernel's frames."""

import io
import logging
from array import array
from contextlib import suppress
from pathlib import Path

import numpy as np

from perfsift.core import frames
from perfsift.profiler.symbols import function_name

KALLSYMS = Path("/proc/kallsyms")
LIBRARY = "[kernel]"

_LONGEST_FUNCTION = 1 << 17  # the list has no sizes, and a module that is loaded later must not get another's name

log = logging.getLogger(__name__)


class KernelSymbols:
    def __init__(self, path: Path = KALLSYMS) -> None:
        addresses, offsets, names = array("Q"), array("I"), io.BytesIO()
        with suppress(OSError), path.open("rb") as lines:
            for line in lines:
                address, kind, name = line.split()[:3]
                if kind in b"tTwW" and (start := int(address, 16)) and not name.startswith(b"__pfx_"):
                    addresses.append(start)
                    offsets.append(names.tell())
                    names.write(name + b"\0")
        if not addresses:
            log.warning("kernel frames have no names, as %s hides its addresses; run as root or with CAP_SYSLOG", path)
        order = np.argsort(addresses, kind="stable")
        self._starts, self._offsets = np.array(addresses, np.uint64)[order], np.array(offsets, np.uint32)[order]
        self._names = names.getvalue()

    def frame_at(self, address: int) -> str:
        number = int(self._starts.searchsorted(np.uint64(address), "right")) - 1
        if number < 0 or address - int(self._starts[number]) > _LONGEST_FUNCTION:
            return frames.join_frame(frames.UNKNOWN, LIBRARY)
        return frames.join_frame(function_name(self._names, int(self._offsets[number])), LIBRARY)
