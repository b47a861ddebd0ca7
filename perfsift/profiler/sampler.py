"""What the recorder asks of a way to sample."""

import subprocess
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol

from perfsift.ebpf.losses import Loss
from perfsift.model import Stack

Counts = Counter[tuple[int, Stack]]  # samples by epoch second and stack


class Sampler(Protocol):
    """Samples in the background from when it is made, which raises `MachineError` if it cannot work here."""

    name: str
    unsupported: dict[str, str]  # why an interpreter or a process gives no Python frames

    def launch(self, argv: Sequence[str], **popen_keywords: Any) -> subprocess.Popen[Any]:
        """Starts a command, and samples it and its children."""

    def watch(self, pid: int) -> None:
        """Samples a running process and its children, present and future."""

    def take(self) -> Counts:
        """The samples since the last call, up to now. It also works after `close`."""

    def losses(self) -> Counter[Loss]:
        """The totals since the start."""

    def close(self) -> None:
        """Stops sampling, and leaves the sampled processes running."""
