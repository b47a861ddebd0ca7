"""Profiles a benchmark that got slower, on the base and on this revision, and finds the functions that did it.

A benchmark tool runs a slower benchmark fewer times, so shares of its samples say little. Where the benchmark's own
frame is in the stacks, its samples are therefore scaled to the slowdown that the reruns measured.
"""

import logging
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from perfsift.bench.history.command import RunError
from perfsift.bench.measurements import Judgement, Overall, Reruns, SlowerFunction
from perfsift.bench.results.comparison import is_speed
from perfsift.bench.results.rerun import Checkouts, function_of
from perfsift.core.errors import InputError, MachineError
from perfsift.core.frames import call_name, is_anonymous, join_frame, split_frame
from perfsift.core.git import Git
from perfsift.core.model import Stack
from perfsift.core.worktree import Worktree
from perfsift.profiler.paired_runs import RATE
from perfsift.profiler.recorder import Recorder
from perfsift.report.patches import split_patch
from perfsift.rootcause.lines import MOST_SHOWN, Side, Source, grown_lines
from perfsift.rootcause.matching import is_file

_MOST_BENCHMARKS, _MOST_FUNCTIONS = 3, 3
_ENOUGH_SAMPLES, _MOST_RUNS = 300, 3  # of each side
_LEAST_Z = 3
_GOOD_PART = 0.2  # of the largest rise

log = logging.getLogger(__name__)


@dataclass
class Sampled:
    """The samples of one checkout."""

    root: Path
    stacks: Counter[Stack] = field(default_factory=Counter)
    lines: Counter[tuple[str, int]] = field(default_factory=Counter)
    _tracked: dict[str, str] = field(default_factory=dict)

    @cached_property
    def files(self) -> list[str]:
        return Git.as_user(self.root).run("ls-files", "-z").split("\0")

    def tracked(self, frame: str) -> str:
        """Return the frame with its path in the repository, which an installed copy lacks, or "" if it has none."""
        if frame not in self._tracked:
            name, file = split_frame(frame)
            paths = [path for path in self.files if file and path[-3:] == file[-3:] and is_file(file, path)]
            paths = [file] if file in paths else paths
            self._tracked[frame] = join_frame(name, paths[0]) if len(paths) == 1 else ""
        return self._tracked[frame]

    def within(self, function: str) -> dict[Stack, int]:
        return {
            stack: count for stack, count in self.stacks.items() if any(call_name(frame) == function for frame in stack)
        }

    def costs(self, stacks: Mapping[Stack, int]) -> Counter[str]:
        """Return the samples of each of the repository's functions, with those of the libraries that it calls."""
        costs = Counter[str]()
        for stack, count in stacks.items():
            own = (self.tracked(frame) for frame in reversed(stack) if not is_anonymous(frame))
            costs[next(filter(None, own), "")] += count
        # Compiled code names no source file, and then the function that ran must do.
        if set(costs) <= {""}:
            for stack, count in stacks.items():
                costs[stack[-1] if stack else ""] += count
        del costs[""]
        return costs

    def source_side(self, path: str, samples: float) -> Side:
        """Return the sampled lines of one file, as shares of `samples`."""
        lines = Counter[tuple[str, int]]()
        for (frame, number), count in self.lines.items():
            if split_frame(self.tracked(frame))[1] == path:
                lines[self.tracked(frame), number] += count
        file = self.root / path
        text = file.read_bytes().splitlines() if file.is_file() else []
        source = Source(path, [line.decode(errors="replace").strip() for line in text])
        return Side(lines, max(round(samples), 1), dict.fromkeys((frame for frame, _ in lines), source))


def with_profiles(reruns: Reruns, sides: Checkouts, judgements: Sequence[Judgement], overall: Overall | None) -> Reruns:
    """Return the reruns with the functions behind their worst slowdowns. A failure here only adds a note."""
    if overall and overall.is_worse:
        worse = [judgement for judgement in judgements if judgement.sign * (judgement.relative or 0) > 0]
    else:
        worse = [judgement for judgement in judgements if judgement.status == "regression" and judgement.first_value]
    worse = sorted((judgement for judgement in worse if is_speed(judgement.unit)), key=_slowdown, reverse=True)
    if not reruns.base_revision:
        return reruns
    functions: list[SlowerFunction] = []
    notes = list(reruns.notes)
    try:
        for judgement in worse[:_MOST_BENCHMARKS]:
            log.info("profiling %s", judgement.metric)
            base, head = (_sampled(sides, judgement.metric, worktree) for worktree in (sides.base, None))
            found = slower_functions(judgement.metric, _slowdown(judgement), base, head)
            functions += [_with_edits(function, head.root, reruns.base_revision) for function in found]
            notes += [f"The profiles of {judgement.metric} show no function that is surely slower."] * (not found)
    except (MachineError, InputError) as error:
        notes.append(f"It could not be profiled: {error.cause}.")
    except RunError as error:
        notes.append(f"It could not be profiled: {error}.")
    return replace(reruns, functions=functions, notes=notes)


def slower_functions(benchmark: str, slowdown: float, base: Sampled, head: Sampled) -> list[SlowerFunction]:
    """Return the functions that surely rose, the largest rise first. `slowdown` is a ratio of times."""
    old, new = (side.within(function_of(benchmark)) for side in (base, head))
    is_named = bool(old and new)
    before, after = base.costs(old if is_named else base.stacks), head.costs(new if is_named else head.stacks)
    if not before or not after:
        return []
    # The samples of each side that stand for the base's time. Without its frame, the two runs did the same work.
    old_unit = before.total()
    new_unit = after.total() / slowdown if is_named else old_unit
    rises = {frame: after[frame] / new_unit - before[frame] / old_unit for frame in after}
    functions = []
    for frame in sorted(rises, key=rises.__getitem__, reverse=True)[:_MOST_FUNCTIONS]:
        error = (after[frame] / new_unit**2 + max(before[frame], 1) / old_unit**2) ** 0.5
        if rises[frame] > max(_LEAST_Z * error, _GOOD_PART * max(rises.values())):
            name, path = split_frame(frame)
            lines = grown_lines(base.source_side(path, old_unit), head.source_side(path, new_unit), rises[frame])
            own = [line for line in lines if line.subroutine == frame or _is_inside(line.subroutine, name)]
            shares = before[frame] / old_unit, after[frame] / new_unit
            functions.append(SlowerFunction(benchmark, name, path, *shares, own))
    return functions


def _is_inside(frame: str, function: str) -> bool:
    return is_anonymous(frame) and frame.startswith((f"{function}.", "<"))


def _slowdown(judgement: Judgement) -> float:
    ratio = max(1 + (judgement.relative or 0), 1e-9)
    return 1 / ratio if judgement.higher_is_better else ratio


def _sampled(sides: Checkouts, benchmark: str, worktree: Worktree | None) -> Sampled:
    """Return the samples of a few runs of one benchmark, in the base's worktree or else in the current folder."""
    root = worktree.root if worktree else Path(Git.as_user(Path.cwd()).run("rev-parse", "--show-toplevel"))
    revision = (sides.base_revision or "") if worktree else sides.revision
    sampled, variables = Sampled(root), sides.variables([benchmark], worktree)
    with Recorder(RATE, roots=[str(root.resolve())]) as recorder, tempfile.TemporaryFile() as output:
        for _ in range(_MOST_RUNS):
            folder = worktree.folder if worktree else Path()
            sides.rerun.benchmark.write_output(output, revision, folder, variables, recorder.launch)
            profile = recorder.take()
            sampled.stacks.update(profile.merged())
            sampled.lines.update(profile.lines)
            if sum((sampled.within(function_of(benchmark)) or sampled.stacks).values()) >= _ENOUGH_SAMPLES:
                break
    return sampled


def _with_edits(function: SlowerFunction, root: Path, base: str) -> SlowerFunction:
    """Return the function with the lines that this revision changed in it, where the sampler could tell no lines."""
    if function.lines or not function.file:
        return function
    plain = ("--no-ext-diff", "--no-textconv", "--no-color", "--src-prefix=a/", "--dst-prefix=b/")
    diff = Git.as_user(root).run("diff", *plain, "--unified=10000", base, "--", f":(literal){function.file}")
    hunks, _ = split_patch(diff, join_frame(function.subroutine, function.file))
    edits = [line for hunk in hunks for line in hunk.lines if line.is_inside and line.kind != "context"]
    return replace(
        function, edits=[f"{'+' if line.new else '-'} {line.text.strip()}" for line in edits[: 2 * MOST_SHOWN]]
    )
