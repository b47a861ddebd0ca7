"""The revisions that a history spans: from a list, from git, or from behind the changes in benchmark results."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from perfsift.bench.analysis.changes import analyze
from perfsift.bench.analysis.records import Analysis
from perfsift.bench.detectors import registry
from perfsift.bench.formats import Reading, read_results
from perfsift.bench.history.records import Revision
from perfsift.bench.results.ancestry import by_ancestry
from perfsift.core.errors import ConfigError, InputError, TooLittleDataError
from perfsift.core.source import Source, shown
from perfsift.rootcause.git import Commit, Repository

MOST_REVISIONS = 1_000_000


def listed_revisions(path: Path, repo: Path | None) -> list[Revision]:
    """Return the revisions in a file with one name a line, oldest first. With a repository, they become its commits."""
    source, lines = Source.read(path), dict[str, int]()
    for number, line in enumerate(source.lines(), 1):
        if (name := line.strip()) and not name.startswith("#") and lines.setdefault(name, number) != number:
            cause = f"{shown(name)} is also on line {lines[name]}"
            raise InputError(cause, "List each revision once, oldest first.", source.place(number))
        if len(lines) > MOST_REVISIONS:
            raise InputError(f"it lists more than {MOST_REVISIONS:,} revisions", "List fewer.", source.name)
    if len(lines) < 2:
        raise InputError("it lists fewer than two revisions", "Write one name a line, oldest first.", source.name)
    if repo is None:
        return [Revision(name) for name in lines]
    with _opened(repo) as repository:
        return [_described(repository, id) for id in dict.fromkeys(_resolved(repository, list(lines), source.name))]


def commits_in(repo: Path, span: str | None) -> list[Revision]:
    """Return the first-parent commits of `OLD..NEW`, with OLD first as the baseline. Either may be left out."""
    old, _, new = (span or "").rpartition("..")
    with _opened(repo) as repository:
        if not (tip := _resolved(repository, [new], "--range")[0] if new else repository.head):
            raise InputError("it has no commits", "Name another repository.", str(repo))
        base = _resolved(repository, [old], "--range")[0] if old else None
        line = _first_parents(repository, tip, base)
        if len(line) + bool(base) < 2:
            remedy = "Write --range OLD..NEW with the older first; deepen a shallow clone with `git fetch --unshallow`."
            raise InputError("there are fewer than two commits to compare", remedy, str(repo))
        baseline = [_described(repository, base)] if base else []
        return baseline + [_described(repository, commit.id, commit.time) for commit in line]


def analysis_of(file: str, metric: str | None, repo: Path) -> Analysis:
    """Return what `perfsift analyze` finds in the one series that the command measures."""
    found = read_results([file], Reading(metrics=[metric] if metric else [], takes_flags=False))
    if len(found) != 1:
        remedy = f"Choose one with --metric, such as {shown(found[0].metric)}." if found else "Name other results."
        raise InputError(f"it has {len(found)} series, and a command measures one", remedy, file)
    with _opened(repo):
        [series] = by_ancestry(found, repo)
    if (analysis := analyze(series, registry.create(registry.DEFAULT))).problem:
        raise TooLittleDataError(analysis.problem, "Use --range in place of --backfill.", file)
    return analysis


def commits_behind(repo: Path, analysis: Analysis) -> tuple[list[Revision], list[tuple[int, int]]]:
    """Return the commits from the first change to the last, and the range of suspects for each change."""
    pairs = [[analysis.series.runs[row].revision or "" for row in shift.span] for shift in analysis.shifts]
    if not all(name for pair in pairs for name in pair):
        raise InputError("the results do not name their commits", "Add a column named `commit`.", "--backfill")
    if not pairs:
        return [], []
    with _opened(repo) as repository:
        ends = _resolved(repository, [name for pair in pairs for name in pair], "--backfill")
        line = _first_parents(repository, ends[-1], None)
        place = {commit.id: index for index, commit in enumerate(line)}
        if stray := next((id for id in ends if id not in place), None):
            cause = f"{stray[:10]} is not on the first-parent line that leads to {ends[-1][:10]}"
            raise InputError(cause, "Give the results of one branch, or name the commits with --range.", "--backfill")
        ranges = [(place[old], place[new]) for old, new in zip(ends[::2], ends[1::2], strict=True)]
        if not (ranges := [(old, new) for old, new in ranges if new - old > 1]):
            return [], []
        start, end = min(old for old, _ in ranges), max(new for _, new in ranges)
        revisions = [_described(repository, commit.id, commit.time) for commit in line[start : end + 1]]
    return revisions, [(old - start, new - start) for old, new in ranges]


@contextmanager
def _opened(repo: Path) -> Iterator[Repository]:
    try:
        repository = Repository(repo)
    except ConfigError as error:
        remedy = error.remedy.replace("the service's `repo`", "--repo")
        raise InputError(error.cause, remedy, error.place) from error
    with closing(repository):
        yield repository


def _resolved(repository: Repository, names: Sequence[str], place: str) -> list[str]:
    ids = repository.resolve(names)
    if missing := [name for name in names if name not in ids]:
        remedy = "Give a hash, a tag, a branch or a name such as main~200, and fetch it if need be."
        raise InputError(f"the repository has no commit {shown(missing[0])}", remedy, place)
    return [ids[name] for name in names]


def _first_parents(repository: Repository, tip: str, base: str | None) -> list[Commit]:
    """Each is the branch as it once was; the commits of a side branch would make the series jump back and forth."""
    commits, line = {commit.id: commit for commit in repository.commits(tip, base)}, []
    while commit := commits.get(tip):
        line.append(commit)
        tip = commit.parents[0] if commit.parents else ""
    return line[::-1]


def _described(repository: Repository, id: str, time: int | None = None) -> Revision:
    message = repository.message(id)
    return Revision(id, message.title, message.author, time)
