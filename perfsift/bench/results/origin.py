"""Works out the branch, machine, revision and time of results: from flags, else the files, else CI, else git."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from perfsift.bench.measurements import FILE, KEY, Measurements, Run, Track
from perfsift.bench.results.environments import environment_of
from perfsift.core.errors import InputError, MachineError
from perfsift.core.git import Git

DEFAULT_MACHINE = "default"  # not the host's name, which is new for each job on most CI services

# Of GitHub Actions, GitLab, Jenkins, Buildkite and CircleCI.
_BRANCH = (
    "GITHUB_HEAD_REF",
    "GITHUB_REF_NAME",
    "CI_COMMIT_REF_NAME",
    "BRANCH_NAME",
    "BUILDKITE_BRANCH",
    "CIRCLE_BRANCH",
)
_REVISION = ("GITHUB_SHA", "CI_COMMIT_SHA", "GIT_COMMIT", "BUILDKITE_COMMIT", "CIRCLE_SHA1")
_TARGET = (
    "GITHUB_BASE_REF",
    "CI_MERGE_REQUEST_TARGET_BRANCH_NAME",
    "CHANGE_TARGET",
    "BUILDKITE_PULL_REQUEST_BASE_BRANCH",
)
_PULL_REQUEST = "pull-request/"


@dataclass(frozen=True)
class Origin:
    """What the flags say."""

    suite: str
    branch: str | None = None
    machine: str | None = None
    base: str | None = None
    revision: str | None = None
    time: int | None = None
    repo: Path | None = None
    has_checkout: bool = True  # otherwise `repo` is the copy of a URL, whose HEAD says nothing of these results

    def base_of(self, branch: str, tracks: Sequence[Track]) -> str:
        branches = {branch, *(track.branch for track in tracks if track.suite == self.suite)}
        usual = "master" if "master" in branches and "main" not in branches else "main"
        return self.base or _from_ci(_TARGET) or os.environ.get("CI_DEFAULT_BRANCH") or usual

    def current_branch(self, written: str | None = None) -> str:
        if self.branch:
            return self.branch
        if (branch := _from_ci(_BRANCH)) and branch == _from_ci(_TARGET):  # a fork's branch of the same name
            return _PULL_REQUEST + branch
        if branch := branch or written or self._git("symbolic-ref", "--short", "HEAD"):
            return branch
        if self._git("rev-parse", "HEAD"):
            raise InputError("no branch is checked out", "Say whose results these are with --branch.")
        return self.base or "main"

    def placed(self, series: Sequence[Measurements], now: int) -> dict[Track, list[Measurements]]:
        """Return the series by track, with a time and a `KEY` for each run. The track of the last run comes last."""
        groups: dict[int, list[Measurements]] = {}
        for history in series:
            groups.setdefault(id(history.runs), []).append(history)
        written = {run.attributes.get("branch") for group in groups.values() for run in group[0].runs} - {None}
        branch = None if len(written) > 1 else self.current_branch(next(iter(written), None))
        is_single = is_one_run(series)
        revision = self.revision
        if is_single and not revision:
            revision = _from_ci(_REVISION) or self._git("rev-parse", "--verify", "HEAD")
        placed: dict[Track, list[Measurements]] = {}
        for group in groups.values():
            runs = self._completed(group, revision, is_single, now)
            tracks = [self._track(run, branch) for run in runs]
            has_values = [np.isfinite(history.values) for history in group]
            for track in reversed(dict.fromkeys(reversed(tracks))):
                rows = np.flatnonzero([run_track == track for run_track in tracks])
                here = [
                    history for history, has in zip(group, has_values, strict=True) if has[rows].any() or not has.any()
                ]
                placed[track] = placed.pop(track, []) + [
                    replace(history, runs=runs).take(rows) for history in here or group
                ]
        if not placed:
            raise InputError("the files have no runs", "Check that the benchmarks ran.")
        return placed

    def _track(self, run: Run, branch: str | None) -> Track:
        machine = self.machine or run.attributes.get("machine") or DEFAULT_MACHINE
        return Track(self.suite, branch or run.attributes.get("branch") or self.current_branch(), machine)

    def _completed(self, group: Sequence[Measurements], revision: str | None, is_single: bool, now: int) -> list[Run]:
        """Return the runs with revision, time and `KEY`.

        The key hashes their content, so the same results count once.
        """
        ordered = sorted(group, key=lambda history: history.metric)
        values, seen, runs = np.column_stack([history.values for history in ordered]), Counter[bytes](), []
        for run, row in zip(group[0].runs, values, strict=True):
            run_revision = (self.revision if is_single else None) or run.revision or revision
            time = (self.time if is_single else None) or run.time or self.time
            label = "" if FILE in run.attributes else run.label
            content = (
                repr((run_revision, time, label, run.attributes.get("measured"))).encode()
                + row[np.isfinite(row)].tobytes()
            )
            seen[content] += 1
            key = hashlib.blake2b(content + str(seen[content]).encode(), digest_size=8).hexdigest()
            attributes, time = {**run.attributes, KEY: key}, now if time is None else time
            runs.append(Run(label, time, run_revision, attributes, environment_of(run), run.failure))
        return runs

    def _git(self, *words: str) -> str | None:
        with suppress(MachineError):
            return Git.as_user(self.repo if self.has_checkout else None).run(*words).encode(errors="replace").decode()
        return None


def is_one_run(series: Sequence[Measurements]) -> bool:
    """Return whether these are the results of a single run, which may come in several files."""
    return all(np.isfinite(history.values).sum() <= 1 for history in series)


def _from_ci(names: Sequence[str]) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)
