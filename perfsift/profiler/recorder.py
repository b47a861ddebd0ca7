"""Samples processes for as long as it is open, and hands the samples over as profiles."""

import logging
import os
import socket
import subprocess
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from perfsift.core.errors import InputError, MachineError
from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile
from perfsift.ebpf.bcc_loader import BccLoader
from perfsift.ebpf.libbpf_loader import LibbpfLoader
from perfsift.ebpf.refusals import RefusedError
from perfsift.profiler import procfs
from perfsift.profiler.bpf_sampler import BpfSampler
from perfsift.profiler.pyspy_sampler import PySpySampler
from perfsift.profiler.sampler import Owner, Sampler

Types = Sequence[ProfileType]


def _py_spy(rate: int, roots: Sequence[str], _: bool, types: Types) -> Sampler:
    if others := [type for type in types if type != "cpu"]:
        raise MachineError(f"py-spy cannot record `{others[0]}`", "Record `cpu` alone, or use the eBPF sampler.")
    return PySpySampler(rate, roots)


SAMPLERS: dict[str, Callable[[int, Sequence[str], bool, Types], Sampler]] = {  # `auto` takes the first that works
    "libbpf": partial(BpfSampler, LibbpfLoader()),
    "bcc": partial(BpfSampler, BccLoader()),
    "py-spy": _py_spy,
}

log = logging.getLogger(__name__)


class Recorder:
    """Samples in the background. The processes that it launches are the caller's to end.

    One recorder serves many services: `watch` gives a process a tag, and `take_by_tag` keeps the tags' samples apart.
    Process ids are those of perfsift's own PID namespace. Processes in namespaces below it, and in any mount
    namespace, can be watched; those above or beside it have no id here. A /proc of another namespace is refused.
    """

    def __init__(
        self,
        rate: int = 99,
        sampler: str = "auto",
        roots: Sequence[str] = (),
        kernel_frames: bool = False,
        types: Types = ("cpu",),
    ) -> None:
        procfs.check_own_view()
        self.rate, self.types = rate, tuple(types)
        self._roots = tuple(roots)
        self._warned: set[str] = set()
        self._sampler, self.note = _choose(sampler, rate, tuple(roots), kernel_frames, types)
        self.sampler = self._sampler.name
        if kernel_frames and self.sampler == PySpySampler.name:
            log.warning("there will be no kernel frames, as py-spy cannot see them")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def launch(self, argv: Sequence[str | os.PathLike[str]], **popen_keywords: Any) -> subprocess.Popen[Any]:
        """Starts a command as `subprocess.Popen` does, and samples it and its children."""
        try:
            return self._sampler.launch([os.fspath(word) for word in argv], **popen_keywords)
        except OSError as error:
            remedy = "Check its name, and that it is executable."
            raise InputError(f"cannot start it ({error.strerror})", remedy, os.fspath(argv[0])) from error

    def watch(self, pid: int, tag: Hashable = None, roots: Sequence[str] | None = None) -> None:
        """Samples a running process and its children, present and future, through forks and execs.

        They all get the tag, and their paths are shortened by `roots`, or else by the recorder's. Watching a process
        again changes its tag, and that of the descendants which shared it; those with a tag of their own keep it.
        It raises `InputError` if the process is gone, and `MachineError` if it is not ours to read.
        """
        place = f"process {pid}"
        if not procfs.is_running(pid):
            raise InputError("there is no such process", "Look up its id with `ps`.", place)
        if (owner := procfs.process_of(pid)) != pid:
            raise InputError("this is the id of a thread", f"Give the id of its process, {owner}.", place)
        if not procfs.regions(pid):
            remedy = "Run as its user or as root. A kernel thread cannot be sampled."
            raise MachineError("this user may not read its memory map", remedy, place)
        self._sampler.watch(pid, Owner(tag, self._roots if roots is None else tuple(roots)))

    def unwatch(self, pid: int) -> None:
        """Stops sampling this one process, if it is watched. Its present children go on, and its samples are kept."""
        self._sampler.unwatch(pid)

    def watched(self) -> dict[int, Hashable]:
        """Return the tag of each process that is sampled now, children included."""
        return {pid: owner.tag for pid, owner in self._sampler.watched().items()}

    def take_by_tag(self, type: ProfileType = "cpu") -> dict[Hashable, Profile]:
        """Return the samples since the last take, by tag. A launched command's tag is None."""
        return {tag: self._typed(profile, type) for tag, profile in self._sampler.take(type).items()}

    def take(self, revision: str | None = None, type: ProfileType = "cpu") -> Profile:
        """Return the untagged samples since the last take. It also works once the recorder is closed."""
        return replace(
            self._typed(self._sampler.take(type).get(None) or Profile.from_counts({}), type),
            revision=revision,
            labels={"host": socket.gethostname()},
            origin=uuid.uuid4().hex,
        )

    def losses(self) -> dict[str, int]:
        """Return how many samples were lost or are incomplete, for each reason that has occurred."""
        return {loss.value: count for loss, count in self._sampler.losses().most_common() if count}

    def unsupported(self) -> dict[str, str]:
        """Return the interpreters, files and processes whose frames could not be named, each with the reason."""
        return dict(self._sampler.unsupported)

    def warn_of_unsupported(self) -> None:
        """Log each entry of `unsupported` once."""
        for what, why in self.unsupported().items():
            if what not in self._warned:
                self._warned.add(what)
                log.warning("%s is unsupported: %s", what, why)

    def close(self) -> None:
        self._sampler.close()

    def _typed(self, profile: Profile, type: ProfileType) -> Profile:
        return replace(profile, type=type, period_ns=round(1e9 / self.rate) if type == "cpu" else None)


def _choose(name: str, rate: int, roots: Sequence[str], kernel_frames: bool, types: Types) -> tuple[Sampler, str]:
    """Return the sampler, and the reason for choosing it."""
    if name in SAMPLERS:
        return SAMPLERS[name](rate, roots, kernel_frames, types), "it was asked for"
    if name != "auto":
        raise MachineError(f"this version has no {name} sampler", f"Use one of: auto, {', '.join(SAMPLERS)}.")
    remedies: dict[str, str] = {}  # by cause, which the loaders may share
    refusals: list[RefusedError] = []
    for make in SAMPLERS.values():
        try:
            sampler = make(rate, roots, kernel_frames, types)
        except MachineError as error:
            remedies[error.cause] = error.remedy
            if isinstance(error, RefusedError):
                refusals.append(error)
            continue
        for refusal in refusals:
            log.warning("falling back to %s, as %s", sampler.name, refusal)
        return sampler, ", and ".join(remedies) or "eBPF works here"
    raise MachineError(f"no sampler works here: {', and '.join(remedies)}", " ".join(dict.fromkeys(remedies.values())))
