"""Varies each constant of `detect/tuning.py`, switches each special rule off, and prints what that does to the reports.

Usage: sweep.py [--seeds N...] [--only WORD] [MIRROR CASE...]

Each seed is a tiny simulated fleet, with one scan over all its events. Each CASE is a folder that `real_cases.py` made,
with one scan and one `diff`. A constant is halved and doubled; for a fraction, its odds are. A row has the change in
the number of right and of false reports. "Idle" means that no report changed its name, and "unread" that no case got
as far as the constant.
"""

import argparse
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from unittest.mock import patch

from real_accuracy import START, set_up, sort_out

from perfsift.config.file import load_config
from perfsift.core.frames import split_frame
from perfsift.core.units import DAY, format_time
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.diff.differences import find_differences
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.detect.screening import Screened
from perfsift.detect.tuning import TUNING
from perfsift.queries.comparing import side_of
from perfsift.rootcause.matching import find_touches, in_repository
from perfsift.scan.executors import InProcess
from perfsift.scan.job import Releases, make_job
from perfsift.scan.methods import METHODS, judge
from perfsift.scan.services import open_changes
from perfsift.sim import score, simulate
from perfsift.sim.sizes import END
from perfsift.state import State

EVENTS = (
    *("loop", "more_calls", "beside_optimisation", "moved_and_added", "new_callee", "with_dip", "restructured"),
    *("moved_to_sibling", "inlined", "renamed", "collector_moves", "large_optimisation", "more_traffic", "cold_cache"),
)
ATTRIBUTOR = "perfsift.detect.calltree.attribution.Attributor"
RULES = {  # each with what stands in for it
    f"{ATTRIBUTOR}._settle_accounts": lambda *_: None,
    f"{ATTRIBUTOR}._only_changed_place": lambda *_: False,
    f"{ATTRIBUTOR}._split_if_two_rises": lambda _, hypothesis, *__: hypothesis,
    "perfsift.detect.calltree.traffic_shifts._neighbours_got_cheaper": lambda *_: False,
    "perfsift.detect.calltree.moved_cost._changed_by_others": lambda _, rows, *__: rows & False,
    "perfsift.detect.diff.differences._Search._is_net_rise": lambda *_: True,
}
GROUPS = {group.name: getattr(TUNING, group.name) for group in fields(TUNING)}


@contextmanager
def noting_reads(read):
    """Adds to the set `read` the constants that are looked at."""

    def look(group, name):
        read.add(f"{type(group).__name__.lower()}.{name}")
        return object.__getattribute__(group, name)

    with ExitStack() as stack:
        for group in GROUPS.values():
            stack.enter_context(patch.object(type(group), "__getattribute__", look))
        yield


class Chain:
    """Steps that each take the result of the one before. Only those from the first that a change reaches run again."""

    def __init__(self, *steps):
        self.steps, self.results, self.reads = steps, [None], [set() for _ in steps]
        for step, read in zip(steps, self.reads, strict=True):
            with noting_reads(read):
                self.results.append(step(self.results[-1]))

    def run(self, first):
        result = self.results[first]
        for step in self.steps[first:]:
            result = step(result)
        return result

    def first_to_read(self, constant):
        return next((at for at, read in enumerate(self.reads) if constant in read), len(self.steps))


def scanning(folder, profiles, as_of, grade, **settings):
    """Returns the chain of one scan, and the changes that it knows. The result is the right and the false reports."""
    config = load_config(folder / "pipeline.yaml")
    state, steps, [(name, service)] = State.of(config), METHODS["call-tree"], config.services.items()
    state.store.write(name, profiles, service.bin)
    job = make_job(state.store, name, service, service.scans[0].model_copy(update=settings), as_of)
    with open_changes(state, name, service) as log:
        releases = Releases(log.between(job.changes_from, as_of), log.files(as_of) | log.files(job.analysis_start))

    def screen(workload):
        return workload, Screened.together([steps.screen(job, workload, shard) for shard in range(job.shards())])

    def report(screened):
        return grade([rise for rise in judge(job, *screened, [], releases).candidates if rise.standing])

    return Chain(lambda _: steps.fit_workload(job, InProcess()), screen, report), releases


def simulated(seed, folder):
    fleet = simulate(seed, "tiny", EVENTS)
    fleet.write(folder)

    def grade(rises):
        names = [dict(zip(("subroutine", "file"), split_frame(rise.subroutine), strict=True)) for rise in rises]
        starts = [{"started": format_time(rise.started), "causes": []} for rise in rises]
        scores = score(fleet.planted, map(dict.__or__, names, starts))
        return {match.report.frame for match in scores.found}, {report.frame for report in scores.false_reports}

    return [scanning(folder, [fleet.profile], END, grade, analysis=6 * DAY)[0]]


def real(source, mirror, folder):
    case, profiles, end = set_up(source, mirror, folder)

    def grade(rises):
        hits, false = ({rise.subroutine for rise in some} for some in sort_out(rises, case))
        return set(sorted(hits)[:1]), false

    scan, releases = scanning(folder, profiles, START + (end - START) * 3 // 4, grade)
    sides = [side_of(own for own in profiles if own.revision == case[side]) for side in ("before", "after")]
    changes = [replace(change, time=0) for change in releases.changes]

    def compare(both):
        frames = both.tree.stacks.frames
        outcome = find_differences(both, find_touches(changes, frames), Domains(frames, {}), 0)
        return grade([difference for difference in outcome.differences if difference.kind == "slower"])

    return [
        scan,
        Chain(lambda _: TwoSides.of(*sides, None, lambda frames: in_repository(frames, releases.files)), compare),
    ]


def varied(value, factor):
    if isinstance(value, tuple):
        return tuple(part * factor for part in value)
    if isinstance(value, int):
        return max(round(value * factor), 1)
    return value * factor / (1 - value + value * factor) if 0 < value < 1 else value * factor


def effect(chains, firsts):
    results = [(chain.results[-1], chain.run(first)) for chain, first in zip(chains, firsts, strict=True)]
    right, false = (sum(len(new[part]) - len(old[part]) for old, new in results) for part in (0, 1))
    return f"{right:+} right, {false:+} false" if any(old != new for old, new in results) else "idle"


def sweep(chains, only):
    right, false = (sum(len(chain.results[-1][part]) for chain in chains) for part in (0, 1))
    print(f"As it is: {right} right, {false} false")
    for rule, stand_in in RULES.items():
        if only in rule:
            with patch(rule, stand_in):
                print(
                    f"without {rule.rpartition('.')[2]:32}", effect(chains, [len(chain.steps) - 1 for chain in chains])
                )
    for prefix, group in GROUPS.items():
        for name, value in list(vars(group).items()):
            if only not in (constant := f"{prefix}.{name}"):
                continue
            firsts, effects = [chain.first_to_read(constant) for chain in chains], []
            for factor in (0.5, 2) if firsts != [len(chain.steps) for chain in chains] else ():
                with patch.dict(vars(group), {name: varied(value, factor)}):
                    effects.append(f"{effect(chains, firsts):22}")
            print(f"{constant:40}", *effects or ["unread"], flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=[1])
    parser.add_argument("--only", default="")
    parser.add_argument("folders", type=Path, nargs="*")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        chains = [chain for seed in options.seeds for chain in simulated(seed, Path(scratch, str(seed)))]
        for case in options.folders[1:]:
            chains += real(case, options.folders[0], Path(scratch, case.name))
        sweep(chains, options.only)
