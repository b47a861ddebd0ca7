"""Stores benchmark results run by run, compares a run with its base branch, and finds that branch's regressions."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from pathlib import Path

import numpy as np

from perfsift.bench.analysis.causes import with_causes
from perfsift.bench.analysis.changes import analyze
from perfsift.bench.analysis.records import Analysis
from perfsift.bench.measurements import KEY, Doubt, JudgedRun, Measurements, Track
from perfsift.bench.results.ancestry import by_ancestry, not_ancestors
from perfsift.bench.results.baseline import LEAST_RUNS
from perfsift.bench.results.comparison import Judge, missing
from perfsift.bench.results.confirming import Confirmation
from perfsift.bench.results.environments import split_by_environment
from perfsift.bench.results.origin import DEFAULT_MACHINE, Origin, is_one_run
from perfsift.bench.results.regressions import changed_regressions, labels_of, scan_run
from perfsift.bench.results.rerun import Rerun
from perfsift.bench.results.storage import Results
from perfsift.bench.results.undecided import doubt_about
from perfsift.core.errors import TooLittleDataError
from perfsift.regressions.regression import Regression
from perfsift.rootcause.excerpts import with_diff
from perfsift.rootcause.git import Repository
from perfsift.state import State
from perfsift.tables.names import matches
from perfsift.tables.quantities import convert

_SEARCHED_RUNS = 1000  # the last runs of a benchmark, in which changes are sought

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Suite:
    state: State
    origin: Origin
    judge: Judge
    metrics: Sequence[str] = ()  # those that were asked for, if not all
    allow_new: bool = False
    allowed: Sequence[str] = ()  # the benchmarks that need not be judged
    rerun: Rerun | None = None

    def add(self, series: Sequence[Measurements]) -> JudgedRun:
        """Store the results, update the base branch's regressions, and return the comparison of the latest run."""
        results, now = Results(self.state.store), int(time.time())
        placed = self.origin.placed(series, now)
        stored = sum(results.add(track, histories) for track, histories in placed.items())
        for track in placed:
            if track.branch == self.origin.base_of(track.branch, results.tracks()):
                self._update_regressions(track, now)
        return replace(self._judge(placed), stored=stored)

    def compare(self, series: Sequence[Measurements]) -> JudgedRun:
        return self._judge(self.origin.placed(series, int(time.time())))

    def compare_stored(self) -> JudgedRun:
        """Return the comparison of the branch's latest stored revision."""
        track = Track(self.origin.suite, self.origin.current_branch(), self.origin.machine or DEFAULT_MACHINE)
        series = self._history(track, with_failed=True)
        runs = [
            run for history in series for run in reversed(history.runs) if self.origin.revision in (None, run.revision)
        ]
        if not runs:
            cause = f"{track.suite} has no such results of the branch {track.branch} on the machine {track.machine}"
            raise TooLittleDataError(cause, "Name files to compare; `perfsift results list` shows what is stored.")
        wanted = max(runs, key=lambda run: run.time or 0).revision
        chosen = [history.take(np.flatnonzero([run.revision == wanted for run in history.runs])) for history in series]
        chosen = [
            history.take(np.arange(len(history.values))[0 if wanted else -1 :]) for history in chosen if history.runs
        ]
        return self._judge({track: chosen})

    def _history(self, track: Track, with_failed: bool = False) -> list[Measurements]:
        series = Results(self.state.store).history(track, convert, with_failed)
        return by_ancestry(series, self.origin.repo) if self.origin.repo and series else series

    def _judge(self, placed: Mapping[Track, Sequence[Measurements]]) -> JudgedRun:
        """Return the comparison of the last run, joined with those of its revision on other machines."""
        *others, last = placed
        run = self._judge_on(last, placed[last], self.rerun)
        for track in others:
            if track.branch == last.branch and _last_revision(placed[track]) == run.revision:
                more = self._judge_on(track, placed[track])
                named = [
                    replace(judgement, metric=f"{judgement.metric} [{track.machine}]") for judgement in more.judgements
                ]
                overall = more.overall if more.overall and more.overall.is_worse else run.overall
                failure = run.failure or more.failure
                run = replace(run, judgements=[*run.judgements, *named], overall=overall, failure=failure)
        return replace(run, doubt=run.doubt or doubt_about(run, self.allow_new, self.allowed))

    def _judge_on(self, track: Track, series: Sequence[Measurements], rerun: Rerun | None = None) -> JudgedRun:
        tracks = Results(self.state.store).tracks()
        base = replace(track, branch=self.origin.base_of(track.branch, tracks))
        stored, revision = self._history(base), _last_revision(series)
        named = {run.revision for history in stored for run in history.runs} if self.origin.repo else set()
        unrelated = not_ancestors(self.origin.repo, revision or (None if track == base else "HEAD"), named)
        doubt = None
        if unrelated and len(named - unrelated) < LEAST_RUNS <= len(named):
            remedy = "If its history was rewritten, or this clone is shallow, compare without --repo."
            doubt = Doubt(f"hardly any run of {base.branch} is of an ancestor of this revision", remedy)
            log.warning("%s. %s", *doubt)
        latest = _latest(series, revision, is_history=track == base)
        runs = [run for repeated in latest for run in repeated.runs]
        keys = {run.attributes[KEY] for run in runs}
        histories = {history.metric: _before(history, keys, unrelated) for history in stored}
        judgements, overall = self.judge.run(latest, histories)
        reruns = None
        if rerun:
            earlier = [history for history in histories.values() if history.runs]
            previous = (earlier and _last_revision(earlier)) or "HEAD^"
            with rerun.open(revision, base.branch, previous if track == base else None) as sides:
                confirmation = Confirmation(self.judge, sides, latest, histories)
                judgements, overall, reruns = confirmation.settle(judgements, overall)
                if reruns:
                    from perfsift.bench.results.profiling import with_profiles  # the sampler is slow to load

                    reruns = with_profiles(reruns, sides, judgements, overall)
        doubt = None if any(judgement.baseline for judgement in judgements) else doubt
        if not any(judgement.reason == "other-machine" for judgement in judgements):
            lacking = missing(latest, histories, runs[-1].environment if runs else {})
            judgements += [
                judgement for judgement in lacking if not self.metrics or matches(judgement.metric, self.metrics)
            ]
        start = -1 if track == base and revision is None else 0  # repeats that gave no value count too
        repeats = (run for history in series for run in history.runs[start:] if run.revision == revision)
        failure = next((run.failure for run in chain(runs, repeats) if run.failure), "")
        judged = JudgedRun(track, base.branch, revision, judgements, self.judge.margin, overall, failure, doubt)
        open_ids = [
            regression.id
            for regression in self.state.triage.read().applied(self._known(base))
            if regression.status == "open"
        ]
        elsewhere = [other for other in tracks if other not in (track, base)]
        return replace(judged, open=open_ids, elsewhere=elsewhere, reruns=reruns)

    def _known(self, track: Track) -> list[Regression]:
        regressions = self.state.regressions.all(track.suite)
        return [
            regression
            for regression in regressions
            if regression.measure.kind == "benchmark" and regression.labels == labels_of(track)
        ]

    def _update_regressions(self, track: Track, now: int) -> None:
        with self.state.store.locked(None, "results"):
            known = self._known(track)
            recent = (
                history.take(np.arange(len(history.values))[-_SEARCHED_RUNS:]) for history in self._history(track)
            )
            analyses = [analyze(part, self.judge.detector) for history in recent for part in _histories(history)]
            analyses = with_causes(analyses, repo) if (repo := self.origin.repo) else analyses
            changed: list[Regression] = []
            for analysis in analyses:
                series = analysis.series
                earlier = [
                    regression
                    for regression in known
                    if regression.measure.name == series.metric and _belongs_to(regression, series, analyses)
                ]
                changed += changed_regressions(track, analysis, earlier, self.judge.least, now)
            changed = _with_diffs(changed, repo) if repo and changed else changed
            self.state.save_scan(scan_run(track, analyses, now), changed=changed)


def _histories(series: Measurements) -> list[Measurements]:
    """Return a series for each environment, the latest first, so that a new runner is not taken for a regression."""
    parts = [part for _, part in split_by_environment(series)]
    return parts if len(parts) == 1 else [part.take(np.flatnonzero(np.isfinite(part.values))) for part in parts]


def _belongs_to(regression: Regression, series: Measurements, analyses: Sequence[Analysis]) -> bool:
    """Return whether this series has the regression's first run or, if none has, is of the latest environment."""
    rivals = [analysis.series for analysis in analyses if analysis.series.metric == series.metric]
    first = regression.verdicts[0].evidence["run"]
    return series is next(
        (rival for rival in rivals if any(run.attributes[KEY] == first for run in rival.runs)), rivals[0]
    )


def _last_revision(series: Sequence[Measurements]) -> str | None:
    return max((history.runs[-1] for history in series), key=lambda run: run.time or 0).revision


def _with_diffs(regressions: Sequence[Regression], repo: Path) -> list[Regression]:
    with closing(Repository(repo)) as repository:
        add_diff = cache(partial(with_diff, diff=repository.diff))
        return [replace(regression, causes=tuple(map(add_diff, regression.causes))) for regression in regressions]


def _latest(series: Sequence[Measurements], revision: str | None, is_history: bool) -> list[Measurements]:
    """Return the values to judge: the repeats of the last revision, without benchmarks that ended before it."""
    chosen, is_single = [], is_one_run(series)  # then its files may differ on the revision
    for history in series:
        has_value = np.isfinite(history.values)
        rows = np.flatnonzero([is_single or run.revision == revision for run in history.runs])
        if len(rows) and has_value[max(rows[0] - 1, 0) :].any() == has_value.any():
            valued = rows[has_value[rows]]
            chosen.append(history.take(valued[-1:] if is_history and revision is None else valued))
    return chosen


def _before(history: Measurements, keys: set[str], unrelated: set[str]) -> Measurements:
    """Return the runs that may be the baseline: those before this run, and before its branch left the base."""
    runs = list(history.runs)
    end = next((row for row, run in enumerate(runs) if run.attributes[KEY] in keys), len(runs))
    return history.take(np.flatnonzero([run.revision not in unrelated for run in runs[:end]]))
