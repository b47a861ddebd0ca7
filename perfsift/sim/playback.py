"""Plays a plan: makes each release's commits, then samples the hosts that run it."""

from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from perfsift.core.model import Deploy, Floats, Profile, Stack
from perfsift.core.units import HOUR, MINUTE
from perfsift.sim.git import commit_record, create_repository, import_commits
from perfsift.sim.plan import Plan
from perfsift.sim.releases import Commit, Release
from perfsift.sim.source import file_text
from perfsift.sim.stacks import unfold
from perfsift.sim.words import AREAS


@dataclass(frozen=True)
class Playback:
    history: bytes  # for `git fast-import`
    deploys: list[Deploy]
    profiles: list[Profile]  # one for each release; they share one list of stacks


def play(plan: Plan) -> Playback:
    """Also gives each commit its hash."""
    releases = plan.calendar.releases
    releases[0].commits.append(Commit("Import the service", lambda: None))
    numbers: dict[Stack, int] = {}
    records, profiles, previous = [], [], releases[0].time - HOUR
    for release, part in zip(releases, plan.calendar.fleet_parts(), strict=True):
        records += _merge_commits(plan, release, previous)
        profiles.append(_sample(plan, part, numbers))
        previous = release.time
    history = b"".join(records)
    with TemporaryDirectory(prefix="perfsift-") as scratch:
        create_repository(Path(scratch))
        hashes = import_commits(Path(scratch), history)
    for commit, name in zip((commit for release in releases for commit in release.commits), hashes, strict=True):
        commit.id = name
    stacks, revisions = list(numbers), [release.commits[-1].id for release in releases]
    profiles = [
        replace(profile, stacks=stacks, revision=name) for profile, name in zip(profiles, revisions, strict=True)
    ]
    deploys = []
    for position, release in enumerate(releases):
        deploys.append(Deploy(release.time, revisions[position]))
        if release.rolled_back:
            deploys.append(Deploy(release.rolled_back, revisions[position - 1]))
    return Playback(history, deploys, profiles)


def _merge_commits(plan: Plan, release: Release, previous: int) -> list[bytes]:
    """In any order, and at any time since the release before was cut."""
    release.commits = [release.commits[position] for position in plan.rng.permutation(len(release.commits))]
    times = np.sort(plan.rng.integers(previous, release.time - 5 * MINUTE, len(release.commits)))
    records = []
    for commit, time in zip(release.commits, times, strict=True):
        commit.edit()
        files = {path: file_text(plan.program, path) for path in sorted(plan.program.changed)}
        plan.program.changed.clear()
        records.append(commit_record(commit.title, plan.words.one_of(AREAS).title(), time, files))
    return records


def _sample(plan: Plan, part_of_fleet: Floats, numbers: dict[Stack, int]) -> Profile:
    """The stacks are numbered by `numbers`, which grows."""
    running = np.flatnonzero(part_of_fleet > 0)
    bins = slice(running[0], running[-1] + 1)
    stacks, cpu = unfold(plan.program, bins)
    samples_per_cpu = (part_of_fleet * plan.coverage)[bins] * plan.size.samples_per_bin / plan.usual_cpu
    counts = plan.rng.poisson(cpu.T * samples_per_cpu[:, None])
    rows, columns = np.nonzero(counts)
    index = np.array([numbers.setdefault(stack, len(numbers)) for stack in stacks], np.int32)
    return Profile((), index[columns], plan.curves.times[bins][rows], counts[rows, columns].astype(np.int32))
