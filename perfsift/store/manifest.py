"""Fenced commits in a bucket, where a lock is a lease whose holder may be suspended, lose it, and go on.

A service's manifest lists the files of totals that count, and holds a fencing token for each lock. Whoever takes a
lock replaces its token. A commit swaps the whole manifest by a conditional write, so one with an old token fails.
"""

import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from pydantic import BaseModel, ValidationError

from perfsift.config.storage import S3
from perfsift.core.errors import StoreError
from perfsift.store import conditional
from perfsift.store.folders import Folder
from perfsift.store.locks import LostLeaseError

MANIFEST = "manifest.json"
_MOST_SWAPS = 100  # in one commit, each undone by another process's


class Manifest(BaseModel):
    totals: list[str]
    tokens: dict[str, str]


def read_manifest(folder: Folder, s3: S3) -> tuple[Manifest | None, str | None]:
    """Returns the manifest and its ETag. Where it is missing or damaged, every file of totals counts."""
    with folder.explaining_failures("read"):
        content, etag = conditional.read(s3, f"{folder.path}/{MANIFEST}")
    try:
        return Manifest.model_validate_json(content), etag
    except ValidationError:
        return None, etag


class Fence:
    """The tokens of the locks that this thread holds for one folder of profiles."""

    def __init__(self, folder: Folder, s3: S3) -> None:
        self._folder, self._s3 = folder, s3
        self._tokens: dict[str, str] = {}
        self._manifest, self._etag = self._read()

    @contextmanager
    def holding(self, purpose: str) -> Iterator[None]:
        """From here on, no earlier holder of this lock can commit. Read the catalog only after that."""
        self._swap([*self._tokens, purpose], (), ())
        try:
            yield
        finally:
            del self._tokens[purpose]

    def commit(self, add: Collection[str] = (), remove: Collection[str] = ()) -> None:
        """Changes which files of totals count, in one step. It raises if another process has taken one of the locks."""
        self._swap(list(self._tokens), add, remove)

    def _swap(self, purposes: list[str], add: Collection[str], remove: Collection[str]) -> None:
        # New tokens for each commit tell one whose reply was lost from one that was refused.
        fresh = dict.fromkeys(purposes, secrets.token_hex(8))
        for _ in range(_MOST_SWAPS):
            old = self._manifest
            if lost := [purpose for purpose, token in self._tokens.items() if old.tokens.get(purpose) != token]:
                raise LostLeaseError.of(lost[0], str(self._folder))
            new = Manifest(totals=sorted({*old.totals, *add}.difference(remove)), tokens=old.tokens | fresh)
            with self._folder.explaining_failures("write"):
                path, content = f"{self._folder.path}/{MANIFEST}", new.model_dump_json().encode()
                etag = conditional.swap(self._s3, path, content, self._etag)
            self._manifest, self._etag = (new, etag) if etag else self._read()
            if self._manifest.tokens.get(purposes[0]) == fresh[purposes[0]]:
                self._tokens = fresh
                return
        raise self._unfit("refuses conditional writes (If-Match) whose condition holds")

    def _read(self) -> tuple[Manifest, str | None]:
        manifest, etag = read_manifest(self._folder, self._s3)
        if manifest is None:
            self._check_server()
        return manifest or Manifest(totals=(self._folder / "totals").names(), tokens={}), etag

    def _check_server(self) -> None:
        with self._folder.explaining_failures("write"):
            is_ignored = conditional.swap(self._s3, f"{self._folder.path}/.probe", b"", '"never"')
        if is_ignored:
            raise self._unfit("ignores the condition of a write (If-Match), so samples could be lost or count twice")

    def _unfit(self, how: str) -> StoreError:
        return StoreError(f"this server {how}", "Upgrade it, or keep the store in a folder.", str(self._folder))
