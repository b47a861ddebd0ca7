"""The interface of a sampler."""

import subprocess
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile, Stack
from perfsift.ebpf.losses import Loss

Counts = Counter[tuple[int, Stack]]  # samples by epoch second and stack


class Owner(NamedTuple):
    """The tag that a watched process's samples get, and the roots that shorten its paths."""

    tag: Hashable
    roots: tuple[str, ...]


class Sampler(Protocol):
    """Samples in the background from when it is made, which raises `MachineError` if it cannot work here."""

    name: str
    unsupported: dict[str, str]  # why the frames of an interpreter, a file or a process have no names

    def launch(self, argv: Sequence[str], **popen_keywords: Any) -> subprocess.Popen[Any]:
        """Starts a command, and samples it and its children."""

    def watch(self, pid: int, owner: Owner) -> None:
        """Sample a running process and its children, present and future, but not those of a third owner."""

    def unwatch(self, pid: int) -> None:
        """Stops sampling this one process."""

    def watched(self) -> dict[int, Owner]:
        """The processes that are sampled now."""

    def take(self, type: ProfileType = "cpu") -> dict[Hashable, Profile]:
        """Return the samples of each tag since the last call. It also works after `close`."""

    def losses(self) -> Counter[Loss]:
        """The totals since the start."""

    def close(self) -> None:
        """Stops sampling, and leaves the sampled processes running."""
