"""Where a recording goes: the store, or a file of folded stacks."""

import logging
import tempfile
from collections import Counter
from pathlib import Path
from typing import Protocol, TextIO, cast

from perfsift.config import Config
from perfsift.core.errors import InputError, PerfsiftError
from perfsift.core.model import Profile, Stack
from perfsift.ingest.folded import write_folded

log = logging.getLogger(__name__)


class Destination(Protocol):
    """Its constructor checks that it can be written, so that no recording is made in vain."""

    def add(self, profile: Profile) -> None: ...

    def finish(self) -> None: ...


class FoldedFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._counts: Counter[Stack] = Counter()
        try:
            if not path.is_fifo():  # its reader would take the closing for the end
                is_new = not path.exists()
                path.open("a").close()
                if is_new:
                    path.resolve().unlink()
        except OSError as error:
            raise self._refusal(error) from error

    def __str__(self) -> str:
        return str(self._path)

    def add(self, profile: Profile) -> None:
        self._counts.update(profile.merged())

    def finish(self) -> None:
        try:
            with self._path.open("w", encoding="utf-8") as out:
                write_folded(self._counts, out)
        except OSError as error:
            _rescue(self._counts)
            raise self._refusal(error) from error

    def _refusal(self, error: OSError) -> InputError:
        remedy = "Give --output a file in a folder that exists and that you may write to."
        return InputError(f"cannot write it ({error.strerror})", remedy, str(self._path))


class StoredService:
    def __init__(self, config: Config, service: str) -> None:
        from perfsift.store import Store  # a recording into a file does without its libraries

        self._place = str(config.store)
        self._service = service
        self._bin_seconds = config.service(service).bin
        self._waiting: list[Profile] = []
        self._store = Store.of(config)
        self._store.create()
        with self._store.explaining_failures("write"):
            tempfile.TemporaryFile(dir=self._store.root).close()

    def __str__(self) -> str:
        return f"service {self._service} in {self._place}"

    def add(self, profile: Profile) -> None:
        if profile.samples:
            self._waiting.append(profile)
        try:
            self._write()
        except PerfsiftError as error:
            log.warning("%s The samples are kept for another try.", error)

    def finish(self) -> None:
        try:
            self._write()
        except PerfsiftError:
            _rescue(sum((Counter(profile.merged()) for profile in self._waiting), Counter()))
            raise

    def _write(self) -> None:
        if self._waiting:
            self._store.write(self._service, self._waiting, bin_seconds=self._bin_seconds)
            self._waiting = []


def _rescue(counts: Counter[Stack]) -> None:
    """Save samples that could not be written in a temporary file."""
    try:
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".folded", delete=False) as out:
            write_folded(counts, cast(TextIO, out))
    except OSError as error:
        log.warning("could not save the samples in a temporary file either (%s)", error.strerror)
    else:
        log.warning("the samples that could not be written are in %s", out.name)
