"""One recording from start to end: of a command or a running process, until it ends, time is up, or a signal comes."""

import logging
import math
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from perfsift.core.errors import MachineError
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.profiler import procfs
from perfsift.profiler.children import Children
from perfsift.profiler.destinations import Destination
from perfsift.profiler.recorder import Recorder
from perfsift.profiler.signals import caught_signals

FLUSH_EVERY = 60.0  # seconds; the most that SIGKILL can lose
SHORTEST_PAUSE, LONGEST_PAUSE = 0.02, 0.5  # between looks at the process; waking up costs more than sampling does
CTRL_C_GRACE = 1.0
MIN_LOSS_TO_FAIL = 10  # samples; with fewer, a recording may be empty by chance

log = logging.getLogger(__name__)


@dataclass
class Recording:
    """Records into a destination, and closes the recorder when it ends."""

    recorder: Recorder
    destination: Destination
    revision: str | None = None
    duration: float | None = None
    flush_every: float = FLUSH_EVERY

    @property
    def type(self) -> ProfileType:
        [type] = self.recorder.types
        return type

    def of_command(self, argv: Sequence[str]) -> int:
        """Returns the command's exit status, or 0 if it ran until the time was up."""
        with caught_signals() as signals, Children() as children:
            children.command = command = self.recorder.launch(argv)

            def is_running() -> bool:
                children.reap()
                return command.poll() is None

            samples = self._record(is_running, signals)
            status = command.returncode
            if signal.SIGINT in signals:  # the terminal told the command too, and SIGTERM would cut its clean-up short
                with suppress(subprocess.TimeoutExpired):
                    command.wait(CTRL_C_GRACE)
        if not samples:
            self._explain_no_samples(is_failure=not (signals or status))
        if signals:
            return 128 + signals[0]
        if status:
            how = f"exited with status {status}" if status > 0 else f"was ended by signal {-status}"
            log.error("%s %s; its samples are kept", argv[0], how)
            return status if status > 0 else 128 - status
        return 0

    def of_process(self, pid: int) -> int:
        """Returns the exit status. Without a duration, a signal is the regular way to end."""
        with caught_signals() as signals:
            started = procfs.started(pid)
            self.recorder.watch(pid)
            if not self._record(lambda: procfs.is_running(pid) and procfs.started(pid) == started, signals):
                self._explain_no_samples()
        return 128 + signals[0] if signals and self.duration else 0

    def _record(self, is_running: Callable[[], bool], signals: list[int]) -> int:
        """Returns the number of samples."""
        log.info("sampling at %d Hz with %s: %s", self.recorder.rate, self.recorder.sampler, self.recorder.note)
        start = flushed = time.monotonic()
        end, samples = start + (self.duration or math.inf), 0
        while not signals and is_running() and (now := time.monotonic()) < end:
            self.recorder.warn_of_unsupported()
            if now - flushed >= self.flush_every:
                samples += self._flush()
                flushed = now
            else:
                time.sleep(min(SHORTEST_PAUSE + (now - start) / 20, LONGEST_PAUSE, end - now))
        seconds = time.monotonic() - start
        self.recorder.close()
        samples += self._flush()
        unsupported = self.recorder.unsupported()
        if unsupported and not samples:
            remedy = "Run as root, or have perfsift start the program itself. `perfsift doctor` says more."
            place, cause = next(iter(unsupported.items()))
            raise MachineError(cause, remedy, place)
        self.destination.finish()
        self.recorder.warn_of_unsupported()
        losses = ", ".join(f"{count:,} {reason}" for reason, count in self.recorder.losses().items())
        amount = f"{samples:,} {PROFILE_TYPES[self.type].value_unit}"
        log.info("recorded %s in %.1f s into %s", amount, seconds, self.destination)
        log.info("lost or incomplete samples: %s", losses or "none")
        return samples

    def _explain_no_samples(self, is_failure: bool = True) -> None:
        if self.type != "cpu":
            log.warning(
                "no %s was seen; record for longer, or under load", "waiting" if self.type == "wait" else "growth"
            )
            return
        if (lost := sum(self.recorder.losses().values())) >= MIN_LOSS_TO_FAIL and is_failure:
            remedy = "Record for longer. py-spy sees only Python, once it has started; `perfsift doctor` says more."
            raise MachineError(f"the program used the CPU, but all {lost:,} samples were lost", remedy)
        if lost < MIN_LOSS_TO_FAIL:
            log.warning("nothing was seen on the CPU; record for longer, under load, or at a higher --rate")

    def _flush(self) -> int:
        profile = self.recorder.take(self.revision, self.type)
        self.destination.add(profile)
        return profile.samples
