"""Reads commits as code: fetches their files from git in batches, and hands each to the comparison that suits it."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from perfsift.core.model import Change, Edit, Upgrade
from perfsift.rootcause import lock_files
from perfsift.rootcause.edits import MODULE, can_run, edit_between, own_edits
from perfsift.rootcause.git import ChangedFile, Commit, Repository
from perfsift.rootcause.languages import language_of
from perfsift.rootcause.plain_text import text_edits
from perfsift.rootcause.python_source import Outline, outline, python_edits
from perfsift.rootcause.syntax import syntax_edits

MAX_FILE_BYTES = 1 << 20  # larger files are generated or are data

_BATCH = 200  # commits
_OUTLINES_KEPT = 4096

log = logging.getLogger(__name__)


class CommitReader:
    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._changes: dict[str, Change | None] = {}
        # One commit's new version of a file is the next one's old version.
        self._outline = lru_cache(_OUTLINES_KEPT)(self._read_outline)

    def read(self, commits: Iterable[Commit]) -> dict[str, Change]:
        """Returns by id a change for each commit, at its commit time. Clean merges and other folders' are left out."""
        wanted = {commit.id: commit for commit in commits}
        unread = [commit for id, commit in wanted.items() if id not in self._changes]
        for start in range(0, len(unread), _BATCH):
            self._read_batch(unread[start : start + _BATCH])
        return {id: change for id in wanted if (change := self._changes[id])}

    def _read_batch(self, commits: Sequence[Commit]) -> None:
        ids = [commit.id for commit in commits if not self._repository.is_shallow_root(commit)]
        if len(ids) < len(commits):
            log.warning(
                "%s: this shallow clone ends within the span, so its oldest commits cannot be named as causes. "
                "Run `git fetch --unshallow` there.",
                self._repository.name,
            )
        touched = self._repository.changed_files(ids)
        running = {id: [file for file in files if can_run(file.path)] for id, files in touched.items()}
        blobs = {
            blob
            for files in running.values()
            for file in files
            for blob in (*file.before, file.after)
            if blob and not file.submodule
        }
        sizes = self._repository.sizes(blobs) | {"": 0}
        readable = {blob for blob, size in sizes.items() if size <= MAX_FILE_BYTES}
        for commit in commits:
            elsewhere = commit.id not in touched or (self._repository.is_subfolder and not touched[commit.id])
            edits = {file.path: self._edits(file, readable) for file in running.get(commit.id, ())}
            change = None if elsewhere else self._change(commit, edits)
            self._changes[commit.id] = change and replace(change, upgrades=self._upgrades(running[commit.id], sizes))

    def _upgrades(self, files: Iterable[ChangedFile], sizes: Mapping[str, int]) -> tuple[Upgrade, ...]:
        """Returns an upgrade for each package, from its lock file if a manifest names it too."""
        found: dict[str, Upgrade] = {}
        for file in files:
            format, blobs = lock_files.format_of(file.path), (file.after, *file.before)
            if format and all(sizes.get(id, math.inf) <= lock_files.MAX_BYTES for id in blobs):
                new, *olds = (self._repository.blob(id) if id else b"" for id in blobs)
                first, *others = (lock_files.upgrades_between(file.path, format, old, new) for old in olds)
                upgrades = {upgrade.package: upgrade for upgrade in first}
                for against in others:  # a merge answers only for what none of its parents has
                    upgrades = {own.package: upgrades[own.package] for own in against if own.package in upgrades}
                found = found | upgrades if format.is_exact else upgrades | found
        return tuple(found.values())

    def _change(self, commit: Commit, edits: Mapping[str, list[Edit] | None]) -> Change | None:
        files = tuple(path for path, found in edits.items() if found is None or found)
        if len(commit.parents) > 1 and not files:
            return None
        message = self._repository.message(commit.id)
        return Change(
            commit.id,
            "commit",
            message.title,
            commit.time,
            deployed=False,
            description=message.description,
            author=message.author,
            files=files,
            edits=tuple(edit for found in edits.values() for edit in found or ()),
        )

    def _edits(self, file: ChangedFile, readable: set[str]) -> list[Edit] | None:
        """Returns a file's edits, or None where it has changed but is too large or binary."""
        if file.after in file.before:  # only its mode has changed
            return []
        by_parent = []
        for before in file.before:
            if file.submodule:
                edit = edit_between(MODULE, file.path, *([id] if id else None for id in (before, file.after)))
                edits = [edit] if edit else None
            else:
                edits = self._compare(file.path, before, file.after) if {before, file.after} <= readable else None
            if edits is None:
                return None
            by_parent.append(edits)
        return own_edits(by_parent)

    def _compare(self, path: str, before: str, after: str) -> list[Edit] | None:
        if path.endswith(".py"):
            outlines = self._outline(before), self._outline(after)
            if outlines[0] is not None and outlines[1] is not None:
                edits = python_edits(path, outlines[0], outlines[1])
                if edits is not None:
                    return edits
        old, new = (self._repository.blob(id) if id else None for id in (before, after))
        if any(content and b"\0" in content for content in (old, new)):
            return None
        language = language_of(path)
        return syntax_edits(path, language, old, new) if language else text_edits(path, old, new)

    def _read_outline(self, blob: str) -> Outline | None:
        return outline(self._repository.blob(blob)) if blob else {}
