"""The on-disk queue of batches. Every batch passes through it, whether or not the destination is up."""

import fcntl
import logging
import re
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from perfsift.core.durable import DRAFT_PREFIX, write_durably
from perfsift.core.errors import ConfigError

_NAME = re.compile(r"\d{20}-(\d+)\.(batch|refused)")

log = logging.getLogger(__name__)


class _Entry(NamedTuple):
    size: int
    samples: int


class Spool:
    """One thread may add while another delivers. Files of other names are left alone."""

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self.folder = folder
        self.delivered = 0
        self.losses: Counter[str] = Counter(spool_full=0, spool_error=0, refused=0)
        self._most_bytes = most_bytes
        self._changing = threading.Lock()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (folder / ".agent.lock").open("a")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for draft in folder.glob(f"{DRAFT_PREFIX}*"):  # an agent was killed as it wrote
                draft.unlink()
            self._entries = {
                path: _Entry(path.stat().st_size, int(named[1]))
                for path in sorted(folder.iterdir())
                if (named := _NAME.fullmatch(path.name))
            }
        except BlockingIOError:
            remedy = "Stop that one, or give this one another `agent.spool`."
            raise ConfigError("another agent uses this spool", remedy, str(folder)) from None
        except OSError as error:
            remedy = "Set `agent.spool` to a folder that you may write to."
            raise ConfigError(f"cannot write to it ({error.strerror})", remedy, str(folder)) from error

    def close(self) -> None:
        self._lock.close()

    @property
    def size(self) -> int:
        with self._changing:
            return sum(entry.size for entry in self._entries.values())

    def waiting(self) -> dict[Path, int]:
        """Return the number of samples in each undelivered batch, oldest first."""
        with self._changing:
            return {path: entry.samples for path, entry in self._entries.items() if path.suffix == ".batch"}

    def add(self, batch: bytes, samples: int) -> None:
        """Write the batch durably, or count its samples as lost. The oldest batches make room for it."""
        if len(batch) > self._most_bytes:
            self._lose("spool_full", samples, "one batch is larger than `agent.spool_size`")
            return
        excess = self.size + len(batch) - self._most_bytes
        while excess > 0 and (oldest := self._drop_oldest()):
            excess -= oldest.size
        path = self.folder / f"{time.time_ns():020}-{samples}.batch"
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_durably(path, batch)
        except OSError as error:
            self._lose("spool_error", samples, f"cannot write to {self.folder} ({error.strerror})")
            return
        with self._changing:
            self._entries[path] = _Entry(len(batch), samples)

    def remove_delivered(self, path: Path) -> None:
        with self._changing:
            self.delivered += self._remove(path).samples

    def set_aside(self, path: Path, reason: str) -> None:
        """Take a batch that can never be delivered out of the queue, and keep its file."""
        aside = path.with_suffix(".refused")
        with self._changing:
            if not (entry := self._entries.pop(path, None)):  # it was dropped for room meanwhile
                return
            with suppress(OSError):
                self._entries = {path.replace(aside): entry, **self._entries}
        self._lose("refused", entry.samples, f"{aside} is set aside: {reason.rstrip('.')}")

    def _drop_oldest(self) -> _Entry | None:
        with self._changing:
            if not (path := next(iter(self._entries), None)):
                return None
            entry = self._remove(path)
        if path.suffix == ".batch":
            self._lose("spool_full", entry.samples, "the spool is full, so its oldest batch is dropped")
        return entry

    def _remove(self, path: Path) -> _Entry:
        with suppress(OSError):  # one that stays is sent again at the next start, which does no harm
            path.unlink()
        return self._entries.pop(path, _Entry(0, 0))

    def _lose(self, reason: str, samples: int, why: str) -> None:
        self.losses[reason] += samples
        log.warning("%s. Lost samples: %s", why, f"{samples:,}")
