"""Explains why the program did not load. A refusal by the verifier is our bug, so its log is kept for a report."""

import os
import platform
import re
import tempfile
from contextlib import suppress
from pathlib import Path

from perfsift.core.errors import MachineError
from perfsift.ebpf import kernel

KEPT_LOGS = 10  # a log can have megabytes, and a pod that fails is started again without end

_PREFIX, _SUFFIX = "perfsift-refusal-", ".log"


class RefusedError(MachineError):
    """The verifier or BCC's compiler refused the program, though the machine has all that it needs."""


def refusal(loader: str, log: bytes, otherwise: str) -> MachineError:
    """Return the error for a failed load. `otherwise` is the reason if the log gives none."""
    failure = f"{loader} could not load the sampler into Linux {platform.release()}"
    if reason := _reason(log):
        heading = f"{failure} on {platform.machine()}\n{platform.version()}\n\n"
        try:
            report = f"Please report it with the log in {_keep(heading.encode() + log)}."
        except OSError as error:
            report = f"Please report it. To have its log kept ({error.strerror}), set TMPDIR to a writable folder."
        return RefusedError(
            f"{failure} ({reason})", f"This is a bug in perfsift. {report} The py-spy sampler is not affected."
        )
    if "not permitted" in otherwise:  # the kernel checks the privilege before it runs the verifier
        return MachineError("this user lacks the privilege to load the sampler", kernel.privilege_remedy())
    return MachineError(f"{failure} ({otherwise})", "Run `perfsift doctor`, or use --sampler py-spy.")


def _reason(log: bytes) -> str:
    """Return the compiler's first error, or the verifier's last line before its statistics."""
    lines = [line.strip() for line in log.decode(errors="replace").splitlines() if line.strip()]
    compiler = [line for line in lines if re.search(r":\d+:\d+: (fatal )?error: ", line)]
    verifier = [lines[number - 1] for number, line in enumerate(lines) if number and line.startswith("processed ")]
    return (compiler or verifier or [""])[0]


def _keep(log: bytes) -> str:
    """Save the log and return its path. Only this user can read it, as it may show kernel addresses."""
    state = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]  # a unit's private /tmp goes when it stops
    descriptor, path = tempfile.mkstemp(_SUFFIX, _PREFIX, state or None)
    with os.fdopen(descriptor, "wb") as file:
        file.write(log)
    with suppress(OSError):
        logs = {kept: kept.lstat() for kept in Path(path).parent.glob(f"{_PREFIX}*{_SUFFIX}") if kept != Path(path)}
        ours = sorted(((status.st_mtime_ns, kept) for kept, status in logs.items() if status.st_uid == os.geteuid()))
        for _, old in ours[: 1 - KEPT_LOGS]:
            old.unlink()
    return path
