import ast
import json
from itertools import pairwise

import numpy as np
import pyarrow.parquet as pq
import pytest

from perfsift.config.file import load_config
from perfsift.core.frames import join_frame, split_frame
from perfsift.sim import simulate
from perfsift.sim.sizes import BEGIN
from perfsift.sim.truth import read_planted

CHANGES = ["own_code", "new_callee", "loop", "more_calls", "renamed", "module_moved", "inlined", "new_endpoint"]


@pytest.fixture(scope="module")
def fleet():
    return simulate(2, events=[*CHANGES, "fixed_later", "endpoint_retired", "canary_rolled_back"])


@pytest.fixture(scope="module")
def folder(fleet, tmp_path_factory):
    fleet.write(folder := tmp_path_factory.mktemp("fleet"))
    return folder


def definitions(node, prefix=""):
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ClassDef):
            yield from definitions(child, f"{prefix}{child.name}.")
        elif isinstance(child, ast.FunctionDef):
            yield prefix + child.name, ast.unparse(child)
            yield from definitions(child, f"{prefix}{child.name}.<locals>.")


def source_at(git, repo, revision):
    files = git(repo, "ls-tree", "-r", "--name-only", revision, "travel").split()
    trees = {file: ast.parse(git(repo, "show", f"{revision}:{file}")) for file in files}
    return {join_frame(name, file): code for file, tree in trees.items() for name, code in definitions(tree)}


def test_a_seed_decides_everything():
    one, again, other = simulate(1), simulate(1), simulate(2)
    assert one.planted == again.planted != other.planted
    assert one.history == again.history
    assert np.array_equal(one.profile.counts, again.profile.counts)


@pytest.mark.parametrize("release", [0, -1])
def test_the_source_makes_the_calls_that_were_sampled(fleet, folder, git, release):
    profile = fleet.profiles[release]
    source = source_at(git, folder / "repo", profile.revision)
    for stack in profile.merged():
        assert {frame for frame in stack if "(travel/" in frame} <= source.keys()
        frames = [frame for frame in stack if ".wrapper " not in frame and frame.endswith(".py)")]
        for caller, callee in pairwise(frames):
            if caller in source:
                assert split_frame(callee)[0].replace(".", "().") + "(" in source[caller]


def test_the_guilty_commit_edits_the_subroutine_and_ships_when_it_begins(fleet, folder, git):
    repo = folder / "repo"
    for event in fleet.regressions:
        before, after = (source_at(git, repo, revision) for revision in (f"{event.cause}^", event.cause))
        assert {frame for frame in after if after[frame] != before.get(frame)} == set(event.subroutines)
        position = [deploy.time for deploy in fleet.deploys].index(event.start)
        old, new = fleet.deploys[position - 1 : position + 1]
        assert event.cause in git(repo, "rev-list", f"{old.revision}..{new.revision}")


def test_the_files_hold_the_simulation(fleet, folder, git):
    table = pq.read_table(folder / "samples.parquet")
    assert table.column_names == ["time", "stack", "count"]
    assert table["count"].to_numpy().sum() == sum(profile.samples for profile in fleet.profiles)
    assert read_planted(folder) == fleet.planted
    assert git(folder / "repo", "status", "--porcelain") == ""
    assert git(folder / "repo", "rev-parse", "HEAD").strip() == fleet.deploys[-1].revision
    service = load_config(folder / "pipeline.yaml").services[fleet.service]
    assert service.bin == fleet.size.bin
    assert all(BEGIN + scan.span <= fleet.replay_from for scan in service.scans)


@pytest.mark.parametrize(
    ("releases", "kinds", "labelled"),
    [("deploys", {"config", "deploy"}, False), ("labels", {"config"}, True), ("commits", {"config"}, False)],
)
def test_ways_to_know_releases(tmp_path, releases, kinds, labelled):
    fleet = simulate(1, releases=releases)
    fleet.write(tmp_path)
    assert {json.loads(line)["kind"] for line in (tmp_path / "changes.jsonl").read_text().splitlines()} == kinds
    table = pq.read_table(tmp_path / "samples.parquet")
    revisions = set(table["revision"].unique().to_pylist()) if "revision" in table.column_names else set()
    assert revisions == ({deploy.revision for deploy in fleet.deploys} if labelled else set())
