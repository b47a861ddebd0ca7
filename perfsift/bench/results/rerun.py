"""Runs the command of `--rerun`, in the current folder and in a worktree of the base, and reads its results."""

import logging
import os
import pkgutil
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from perfsift.bench.formats import Reading, read_results
from perfsift.bench.formats.readers import files_in
from perfsift.bench.history.command import Benchmark, RunError
from perfsift.bench.results.confirming import Figures, RerunError
from perfsift.core.errors import InputError, MachineError
from perfsift.core.git import Git
from perfsift.core.units import counted
from perfsift.core.worktree import Worktree, open_worktree

_GO_FUNCTION = re.compile(r"(?<![^.])Benchmark\w+(?![\w.])")
_FUNCTION = re.compile(r"(?:.*::)?(?:\w+\.)*(\w+)")
_SOURCE_FOLDERS = ("src", "lib", "python", "")  # where projects keep their Python packages

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rerun:
    """What the flags say. `files` and `reading` are those of the first run."""

    benchmark: Benchmark
    files: Sequence[str] = ()
    reading: Reading = field(default_factory=Reading)

    @contextmanager
    def open(self, revision: str | None, base: str, previous: str | None) -> Iterator["Checkouts"]:
        """Yield both sides. `previous` is the revision of the run before, where this run is itself of the base."""
        with ExitStack() as stack:
            for name in self.files:  # the command may write fewer benchmarks over them
                stack.enter_context(_preserved(Path(name)))
            yield Checkouts(self, revision or "HEAD", _base_commit(base, previous), stack)


@dataclass
class Checkouts:
    """The two sides of a rerun: the current folder as it is, and a worktree that is made when it is first needed."""

    rerun: Rerun
    revision: str
    base_revision: str | None
    _stack: ExitStack

    def measure(self, names: Collection[str]) -> Figures:
        log.info("running %s again", counted(len(names), "benchmark"))
        return self._figures(self.revision, Path(), self.variables(names, None))

    def measure_base(self, names: Collection[str]) -> Figures:
        log.info("running %s on the base", counted(len(names), "benchmark"))
        return self._figures(self.base_revision or "", self.base.folder, self.variables(names, self.base))

    def ignores_checkout(self, names: Collection[str]) -> bool:
        with tempfile.TemporaryDirectory() as empty, suppress(RerunError):
            # Or `python -m` would find the package elsewhere, though it does run the base's where there is one.
            for module in pkgutil.iter_modules(_python_sources(self.base)):
                Path(empty, f"{module.name}.py").write_text("raise ImportError")
            variables = self.variables(names, self.base) | {"PYTHONPATH": _python_path([empty])}
            variables["GIT_CEILING_DIRECTORIES"] = str(Path(empty).parent)  # it may lie inside somebody's checkout
            figures = self._figures(self.base_revision or "", Path(empty), variables)
            return any(name in figures for name in names)
        return False

    @cached_property
    def base(self) -> Worktree:
        try:
            worktree = self._stack.enter_context(open_worktree(Path.cwd(), self.base_revision or ""))
            worktree.check_out(self.base_revision or "")
        except MachineError as error:
            raise RerunError(error.cause) from error
        for name in self.rerun.files:  # git keeps no empty folder, and a tool may not make the one that it writes to
            if (parent := (worktree.folder / name).resolve().parent).is_relative_to(worktree.root.resolve()):
                with suppress(OSError):
                    parent.mkdir(parents=True)
        return worktree

    def variables(self, names: Collection[str], worktree: Worktree | None) -> dict[str, str]:
        """Return what tells the command which benchmarks to run, and on which side."""
        functions = list(dict.fromkeys(map(function_of, names)))
        variables = {
            "PERFSIFT_SIDE": "base" if worktree else "head",
            "PERFSIFT_BENCHMARKS": "\n".join(names).replace("\0", ""),
            "PERFSIFT_REGEX": "|".join(functions) if all(functions) else ".",
            "PERFSIFT_KEYWORDS": " or ".join(functions) if all(functions) else "",
        }
        if worktree:  # or Python would import this revision's installed package on both sides
            variables["PYTHONPATH"] = _python_path(_python_sources(worktree))
        return variables

    def _figures(self, revision: str, folder: Path, variables: dict[str, str]) -> Figures:
        """Return the results in those of the first run's files that the command wrote, or else in its output."""
        paths = [folder / name for name in self.rerun.files]
        before = list(map(_modified, paths))
        # Names that the flags give may be missing from a part of the suite, and the first run has the directions.
        reading = replace(self.rerun.reading, metrics=(), higher_is_better=(), lower_is_better=())
        with tempfile.NamedTemporaryFile(prefix="perfsift-output-") as output:
            try:
                self.rerun.benchmark.write_output(output, revision, folder, variables)
                written = [path for path, earlier in zip(paths, before, strict=True) if _modified(path) != earlier]
                series = read_results(written or [output.name], reading)
            except RunError as error:
                raise RerunError(str(error)) from error
            except InputError as error:
                raise RerunError(f"no results could be read from it ({error.cause})") from error
        if failure := next((history.runs[-1].failure for history in series if history.runs[-1].failure), ""):
            raise RerunError(failure)
        return {  # a file may keep earlier runs, but all that was printed is of this one
            history.metric: (float(values[-1] if written else np.median(values)), history.unit)
            for history in series
            if len(values := history.values[np.isfinite(history.values)])
        }


def function_of(benchmark: str) -> str:
    """Return the function in a benchmark's name, without package and parameters, for its tool's filter."""
    if go := _GO_FUNCTION.search(benchmark):
        return go[0]
    return found[1] if (found := _FUNCTION.match(benchmark)) else ""


def _python_sources(worktree: Worktree) -> list[str]:
    """Return the worktree's folders to import from: those that PYTHONPATH names in the checkout, and the usual ones."""
    checkout = Path(Git.as_user(Path.cwd()).run("rev-parse", "--show-toplevel"))
    named = [Path(entry).resolve() for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry]
    folders = [worktree.root / path.relative_to(checkout) for path in named if path.is_relative_to(checkout)]
    usual = [folder / part for folder in (worktree.folder, worktree.root) for part in _SOURCE_FOLDERS]
    return [str(folder) for folder in dict.fromkeys([*folders, *usual])]


def _python_path(first: Sequence[str]) -> str:
    return os.pathsep.join(filter(None, [*first, os.environ.get("PYTHONPATH")]))


def _base_commit(base: str, previous: str | None) -> str | None:
    """Return the commit at which this checkout left the base branch, or None if it has none or is that commit."""
    git = Git.as_user(Path.cwd())
    found: list[str] = []
    for name in [previous] if previous else [f"origin/{base}", base]:
        with suppress(MachineError):
            found.append(git.run("merge-base", "--end-of-options", "HEAD", name))
    if not found:
        return None
    commit = git.run("merge-base", "--independent", *found).split()[0]  # the later, as either may lag behind
    return commit if git.attempt("diff", "--quiet", commit, "--").returncode else None


def _modified(path: Path) -> int | None:
    """Return when a file, or the latest in a folder, was written."""
    files = path.rglob("*") if path.is_dir() else [path]
    return max((file.stat().st_mtime_ns for file in files if file.is_file()), default=None)


def _result_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.is_file() else []
    # The checkout itself holds more than results, and its owner may be at work in it.
    return [] if Path.cwd().is_relative_to(path.resolve()) else list(files_in(str(path)))


@contextmanager
def _preserved(path: Path) -> Iterator[None]:
    """Put a file of results, or those in a folder, back as they were."""
    with tempfile.TemporaryDirectory() as kept:
        copies = {file: Path(kept, str(number)) for number, file in enumerate(_result_files(path))}
        for file, copy in copies.items():
            shutil.copy2(file, copy)
        modified = {file: _modified(file) for file in copies}
        try:
            yield
        finally:
            for file in set(_result_files(path)) - copies.keys():
                file.unlink()
            for file, copy in copies.items():
                if _modified(file) != modified[file]:
                    file.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy2(copy, file)
