"""A seeded fleet, with what was planted in it."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse import coo_array

from perfsift.core.errors import InputError
from perfsift.core.model import Change, Deploy, Profile
from perfsift.core.units import format_duration, format_share, format_time
from perfsift.sim.events import EVENTS, TINY_EVENTS, plant
from perfsift.sim.folders import new_folder
from perfsift.sim.git import check_out, create_repository, import_commits
from perfsift.sim.plan import Plan
from perfsift.sim.playback import play
from perfsift.sim.routine import add_routine_changes
from perfsift.sim.sizes import BEGIN, END, EXTENDED, REPLAY_FROM, SERVICE, SIZES, Size
from perfsift.sim.truth import Planted, write_planted

Releases = Literal["deploys", "labels", "commits"]

SAMPLES_FILE = "samples.parquet"
SETTINGS_FILE = "pipeline.yaml"

_SETTINGS = """\
store: store
services:
  {service}:
    repo: repo
    changes: changes.jsonl
    bin: {bin}
    scans:
      - name: steps
        threshold: {threshold}
        every: {every}
        history: 10d
        analysis: {analysis}
        extended: {extended}
      - name: creep
        kind: long-term
        threshold: {threshold}
        every: 1d
        history: 6d
        analysis: 4d
        extended: 12h
"""


@dataclass(frozen=True, eq=False)
class Simulation:
    size: Size
    releases: Releases
    planted: list[Planted]
    profiles: list[Profile] = field(repr=False)  # one for each release, with its revision
    deploys: list[Deploy] = field(repr=False)
    config_changes: list[Change] = field(repr=False)
    history: bytes = field(repr=False)  # for `git fast-import`
    service: str = SERVICE
    replay_from: int = REPLAY_FROM
    end: int = END

    @property
    def regressions(self) -> list[Planted]:
        return [event for event in self.planted if event.size]

    @cached_property
    def profile(self) -> Profile:
        """All samples, without revisions: one row for each time and stack."""
        counts = np.concatenate([profile.counts for profile in self.profiles])
        bins = np.concatenate([(profile.times - BEGIN) // self.size.bin for profile in self.profiles], dtype=np.int32)
        stack_index = np.concatenate([profile.stack_index for profile in self.profiles])
        summed = coo_array((counts, (bins, stack_index))).tocsr().tocoo()
        return Profile(self.profiles[0].stacks, summed.col, BEGIN + self.size.bin * summed.row.astype(int), summed.data)

    def write(self, folder: Path) -> None:
        """Writes the samples, the repository, the changes, the settings and the truth into a new or empty folder."""
        with new_folder(folder):
            create_repository(folder / "repo")
            import_commits(folder / "repo", self.history)
            check_out(folder / "repo")
            self._write_samples(folder / SAMPLES_FILE)
            (folder / "changes.jsonl").write_text(self._changes())
            (folder / SETTINGS_FILE).write_text(self._settings())
            write_planted(self.planted, folder)

    def _write_samples(self, path: Path) -> None:
        texts = pa.array([";".join(stack) for stack in self.profiles[0].stacks])
        labelled = self.releases == "labels"
        tables = []
        for profile in self.profiles if labelled else [self.profile]:
            columns = {
                "time": pa.array(profile.times, pa.timestamp("s", "UTC")),
                "stack": pa.DictionaryArray.from_arrays(profile.stack_index.astype(np.int32), texts),
                "count": profile.counts.astype(np.int64),
            }
            if labelled:
                everywhere = np.zeros(len(profile.times), np.int32)
                columns["revision"] = pa.DictionaryArray.from_arrays(everywhere, [profile.revision])
            tables.append(pa.table(columns))
        # Past the default limit of a dictionary's size, each row would spell its stack out.
        pq.write_table(pa.concat_tables(tables), path, compression="zstd", dictionary_pagesize_limit=2**30)

    def _changes(self) -> str:
        lines = [
            {"time": format_time(change.time), "kind": "config", "id": change.id, "title": change.title}
            for change in self.config_changes
        ]
        if self.releases == "deploys":
            lines += [
                {"time": format_time(deploy.time), "kind": "deploy", "revision": deploy.revision}
                for deploy in self.deploys
            ]
        return "".join(f"{json.dumps(line)}\n" for line in sorted(lines, key=lambda line: line["time"]))

    def _settings(self) -> str:
        size = self.size
        spans = {"bin": size.bin, "every": size.scan_every, "analysis": 2 * size.scan_every, "extended": EXTENDED}
        texts = {name: format_duration(seconds) for name, seconds in spans.items()}
        return _SETTINGS.format(service=self.service, threshold=format_share(size.threshold), **texts)


def simulate(
    seed: int,
    size: str = "tiny",
    events: Iterable[str] | Mapping[str, int] | None = None,
    releases: Releases = "deploys",
) -> Simulation:
    """The same arguments give the same fleet.

    `events` names what to plant: by default the usual kinds, or a handful in a tiny fleet. `releases` says how the
    written files tell of releases: by deploy records, by revision labels on the samples, or by commit times alone.
    """
    for what, given, known in (("size", size, tuple(SIZES)), ("way to know releases", releases, get_args(Releases))):
        if given not in known:
            raise InputError(f"{given!r} is not a {what}", f"Choose from {', '.join(known)}.")
    if seed < 0:
        raise InputError(f"the seed {seed} is negative", "Give a whole number from 0 up.")
    plan = Plan(SIZES[size], np.random.default_rng(seed))
    usual = TINY_EVENTS if size == "tiny" else EVENTS
    plant(plan, usual if events is None else events)
    add_routine_changes(plan)
    played = play(plan)
    planted = sorted((note.resolved() for note in plan.notes), key=lambda event: event.start)
    return Simulation(
        plan.size, releases, planted, played.profiles, played.deploys, plan.config_changes, played.history
    )
