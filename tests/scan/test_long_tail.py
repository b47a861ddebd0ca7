"""Scans and queries of a service whose stacks do not fit in memory."""

import json
import shutil
import subprocess
import sys
import tracemalloc
import weakref
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config
from perfsift.core.budget import Budget
from perfsift.core.frames import OTHER_PATHS
from perfsift.core.units import HOUR, format_time
from perfsift.detect.release.blocks import Blocks
from perfsift.queries.exploring import compare_sides_named, explain_fully, explore
from perfsift.queries.reporting import gather_report
from perfsift.report.as_json import report_json
from perfsift.scan.amounts.reading import read_usage
from perfsift.scan.executors import InProcess
from perfsift.scan.releases.checking import Checker
from perfsift.scan.runner import plan_scans, run_plan
from perfsift.server.app import make_app
from perfsift.store import Store, span_series
from perfsift.store.reading import Span
from perfsift.store.rollouts import rollouts
from perfsift.store.slices import Slice
from tests import long_tail
from tests.long_tail import BIN, BINS, END, NEW_NAME, OLD_NAME, RELEASE, SLOWER, START
from tests.scan.test_ray_cluster import cluster
from tests.wheels import needs_ray

__all__ = ["cluster"]


@pytest.fixture
def config(tmp_path):
    return long_tail.make(tmp_path)


def scanned(config, as_of=END):
    """The report of a scan that knows no earlier regression."""
    for path in config.store.glob("state*"):
        path.unlink()
    assert [result.run.problem for result in run_plan(config, plan_scans(config, as_of))] == [""]
    return report_json(gather_report(config, everything=True)).as_dict()


def with_memory(config, memory):
    return Config(store=config.store, services={"shop": config.service("shop").model_copy(update={"memory": memory})})


def test_pools_give_the_report_that_all_stacks_give(config):
    [whole] = scanned(with_memory(config, 10**9))["regressions"]
    assert not (config.store / "cache").exists()
    [pooled] = scanned(config)["regressions"]
    assert (config.store / "cache").exists()
    assert (pooled["subroutine"], pooled["started"]) == ("work_5_3", whole["started"])
    assert (pooled["before"], pooled["after"]) == pytest.approx((whole["before"], whole["after"]), rel=0.05)


def test_a_later_scan_learns_only_from_new_parts_and_agrees_with_one_from_nothing(config, tmp_path, monkeypatch):
    scanned(config)
    long_tail.make(tmp_path, bins=range(BINS, BINS + 2))
    reads, stacks = Counter(), Slice.stacks
    monkeypatch.setattr(Slice, "stacks", lambda piece: reads.update([piece.part.first]) or stacks(piece))
    later = scanned(config, END + HOUR // 3)
    assert [reads[start] for start in sorted(reads)] == [2, 2, 2, 4]  # the two passes that judge the candidates
    for path in config.store.glob("cache/shop/steps/*"):
        path.write_bytes(b"damaged")
    assert scanned(config, END + HOUR // 3) == later
    shutil.rmtree(config.store / "cache")
    assert scanned(config, END + HOUR // 3) == later


def test_a_scan_with_nothing_to_judge_reads_no_stack_again(config, monkeypatch):
    before_the_release = START + RELEASE * BIN
    first = scanned(config, before_the_release)
    monkeypatch.setattr(Slice, "stacks", lambda _: pytest.fail("it read stacks"))
    assert scanned(config, before_the_release) == first
    assert first["regressions"] == []


@pytest.mark.parametrize("make", [long_tail.make, long_tail.make_counted])
def test_a_check_holds_only_pools_and_finds_the_slower_function(tmp_path, monkeypatch, make):
    config, held, join = make(tmp_path), [], Blocks.of
    monkeypatch.setattr(Blocks, "of", lambda observed, *rest: held.extend(observed) or join(observed, *rest))
    store, service = Store.of(config), config.service("shop")
    control, release = rollouts(store.files("shop"), BIN, END)
    check = Checker(store, "shop", service, None).check(release, control, END)
    assert (check.verdict, [found.subroutine for found in check.slower]) == ("slower", [SLOWER])
    assert check.slower[0].after / check.slower[0].before == pytest.approx(2, rel=0.1)
    assert sum(map(len, {stack for side in held for stack in side.counts})) < Budget(service.memory).depth / 2
    assert sum(row.sum() for row in held[1].counts.values()) == release.samples
    assert bool(check.endpoints) == (make is long_tail.make_counted)


@pytest.mark.parametrize(("memory", "is_whole"), [(30_000_000, True), (500_000, False)])
def test_pools_of_amounts_lose_nothing_and_keep_each_functions_own(tmp_path, memory, is_whole):
    store, edges = Store(tmp_path), np.arange(START, START + 7 * BIN, BIN)
    store.write("shop", [replace(long_tail.profile(number, 4000), type="alloc") for number in range(6)], BIN)
    pooled, exact = (read_usage(store, "shop", "alloc", edges, (), Budget(size)) for size in (memory, 10**9))
    assert len(pooled.stacks) < len(exact.stacks) / 4
    assert pooled.amounts.sum(axis=0).tolist() == [4000] * 6
    named = {site: sums.tolist() for site, sums in pooled.sums.items() if site.owner != OTHER_PATHS}
    assert (named.keys() == exact.sums.keys()) == is_whole
    assert named == {site: exact.sums[site].tolist() for site in named} or not is_whole


def test_queries_agree_with_those_that_hold_all_stacks(config):
    roomy = with_memory(config, 10**9)
    differences = compare_sides_named(config, "shop", "r0", "r1").differences
    assert [entry.subroutine for entry in differences if entry.kind in ("slower", "faster")] == [SLOWER]
    assert [(entry.subroutine, *entry.moved_from) for entry in differences if entry.moved] == [(NEW_NAME, OLD_NAME)]
    cut, whole = (explore(settings, "shop", SLOWER, None, None).flame for settings in (config, roomy))
    assert cut.after[0] == whole.after[0] == sum(Store.of(config).merged("shop").values())
    explained, exact = (explain_fully(settings, "shop", NEW_NAME) for settings in (config, roomy))
    assert explained.rename.old == exact.rename.old == OLD_NAME
    assert explained.sensitivities[0].level == pytest.approx(exact.sensitivities[0].level)
    assert explained.sensitivities[0].smallest == pytest.approx(exact.sensitivities[0].smallest, rel=0.2)


def test_a_query_that_is_too_large_is_ended_with_a_remedy_and_the_server_goes_on(config, monkeypatch):
    monkeypatch.setattr("perfsift.store.stack_files._MANY_FRAMES", 1000)
    question = "/api/v1/profile?service=shop"
    with monkeypatch.context() as patch:
        patch.setattr("perfsift.server.jobs.workers._LIBRARIES", 0)
        refusal = (client := TestClient(make_app(config), base_url="http://localhost")).get(question)
    assert refusal.status_code == 413
    assert "over 30 MB. Choose a shorter span, or raise the service's `memory`" in refusal.json()["message"]
    assert SLOWER.split()[0] in client.get(question).text
    assert client.get("/api/v1/comparison?service=shop&before=r0&after=r9").status_code == 400


def test_series_are_added_up_a_part_at_a_time(tmp_path, monkeypatch):
    span = Span.of(Store.of(long_tail.make(tmp_path, 300, at_once=3)).files("shop"), START, END, BIN)
    held, most, read_rows = weakref.WeakValueDictionary(), [], span_series.read_rows

    def watched(*arguments):
        held[len(most)] = table = read_rows(*arguments)
        most.append(len(held))
        return table

    monkeypatch.setattr(span_series, "read_rows", watched)
    assert sum(span.series(shard, 3).own.sum() for shard in range(3)) == span.bins.totals.sum()
    assert (len(span.parts), max(most)) == (12, 3)


def test_tasks_run_only_a_little_ahead_of_whoever_takes_their_results(monkeypatch):
    monkeypatch.setattr("perfsift.scan.executors.cores", lambda: 2)
    started = []
    for taken, result in enumerate(InProcess().map(lambda item: started.append(item) or item, range(100))):
        assert result == taken
        assert len(started) <= taken + 4


@pytest.mark.long
def test_no_task_needs_more_memory_for_four_times_the_parts(tmp_path, monkeypatch):
    def measured(_, task, items, *common):
        for item in items:
            tracemalloc.reset_peak()
            before, result = tracemalloc.get_traced_memory()[0], task(*common, item)
            peaks[-1][task.__name__] = max(peaks[-1][task.__name__], tracemalloc.get_traced_memory()[1] - before)
            yield result

    monkeypatch.setattr(InProcess, "map", measured)
    peaks = []
    for hosts in (1, 4):
        (folder := tmp_path / str(hosts)).mkdir()
        for host in range(hosts):
            config = long_tail.make(folder, 3000 + host)
        peaks.append(Counter())
        scanned(config)  # loads the libraries
        shutil.rmtree(config.store / "cache")
        tracemalloc.start()
        try:
            scanned(config)
        finally:
            tracemalloc.stop()
    for task in ("outline", "survey", "screen", "rank", "fill", "judge"):
        assert 0 < peaks[1][task] < 2 * peaks[0][task], task


@pytest.mark.long
@needs_ray
def test_a_cluster_gives_the_answer_of_one_process(config, cluster, tmp_path):
    (address, environment), in_one_process = cluster, scanned(config)
    (tmp_path / "victim").symlink_to("none")  # no worker waits to be killed
    for path in config.store.glob("state*"):
        path.unlink()
    shutil.rmtree(config.store / "cache")
    perfsift, place = [sys.executable, "-m", "perfsift"], {"cwd": tmp_path, "env": environment}
    subprocess.run([*perfsift, "scan", "--as-of", format_time(END), "--ray-address", address], check=True, **place)
    assert (
        json.loads(subprocess.check_output([*perfsift, "report", "--all", "--format=json"], **place)) == in_one_process
    )
    assert "reads" in (tmp_path / "log").read_text()
