"""Ranks the changes that may have caused a regression, and names none where the evidence is weak."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from perfsift.core.causes import Cause, Touch
from perfsift.core.findings import Candidate
from perfsift.core.frames import same_file, split_frame
from perfsift.core.model import Change, Floats
from perfsift.core.units import format_duration
from perfsift.rootcause.edits import is_move
from perfsift.rootcause.factors import gcpu_share, text_similarity, timing_correlation

MOST_CAUSES = 3

# How much likelier than not a change is to be the cause, where an edit of the subroutine itself is 1.
_ADDS_THE_CALL = 1.5
_NEIGHBOUR = 0.15  # a caller or a callee, and again for each step further
_SAME_FILE = 0.2  # a constant, an import or a class attribute
_MOVED = 0.2  # a function that only went to another file or class keeps its cost
_OPAQUE = 0.02  # a config change or a file that is not code: no diff shows what it reaches
_DEPENDENCY = 0.3  # such a file, when the time goes into a library
_UNRELATED = 0.0005
_UNKNOWN_CAUSE = 0.01
_UNRECORDED = 0.25  # the chance that a commit ran without a record of its deploy
_STRONG_SIMILARITY = 0.4
_LEAST_BEST, _LEAST_LISTED = 0.3, 0.005


@dataclass(frozen=True, order=True)
class _Evidence:
    strength: float
    reason: str
    files: tuple[str, ...] = ()


def rank_by_evidence(
    candidate: Candidate,
    changes: Sequence[Change],
    touches: Sequence[Touch],
    blind: bool = False,
    unrecorded: Sequence[Change] = (),
) -> Candidate:
    """Returns the candidate with its likeliest causes, by Bayes' rule over the changes and one unknown cause.

    A change's weight is its strongest link to the stacks that grew, times how well its time fits the onset. A `blind`
    series, such as a service metric, has no stacks. `unrecorded` commits are not known to have run, and weigh less.
    """
    if (onset := candidate.onset) is None:
        return candidate
    changes = [change for change in (*changes, *unrecorded) if change.kind == "config" or change.files]
    unconfirmed = set(map(id, unrecorded))
    names = [name for name in (candidate.subroutine, candidate.callee) if name]
    similarity = np.max([text_similarity(name, changes) for name in names], axis=0)
    sampled = {frame for growth in candidate.growth for frame in growth.stack}
    relevant = _by_change(touch for touch in touches if touch.frame in sampled)

    evidence = [
        max(_evidence(candidate, change, relevant[id(change)], text, blind))
        for change, text in zip(changes, similarity, strict=True)
    ]
    weights = np.array(
        [strongest.strength * onset.fit(change) for strongest, change in zip(evidence, changes, strict=True)]
    )
    weights *= [_UNRECORDED if id(change) in unconfirmed else 1 for change in changes]
    weights = _best_arrival_only(changes, weights)
    scores = weights / (weights.sum() + _UNKNOWN_CAUSE)
    if scores.max(initial=0) < _LEAST_BEST:
        return candidate

    # A release that surely did it tells the start better than a faint rise does.
    best, started = changes[scores.argmax()], candidate.started
    if best.deployed and weights.max() > _NEIGHBOUR:
        started = int(onset.times[onset.agreement(best).argmax()])

    def when(change: Change) -> str:
        return _when(change, started, onset.width) + (_caveat(change) if id(change) in unconfirmed else "")

    causes = [
        _cause(change, score, min(weight, 1), f"{strongest.reason}, {when(change)}", strongest.files)
        for change, strongest, weight, score in zip(changes, evidence, weights, scores, strict=True)
        if score >= _LEAST_LISTED
    ]
    return replace(candidate, started=started, settled=max(candidate.settled, started), causes=_best(causes))


def _best_arrival_only(changes: Sequence[Change], weights: Floats) -> Floats:
    """A commit that arrived several times, as with a canary, counts at the time that fits best."""
    best = {(changes[at].id, changes[at].rolled_back): at for at in np.argsort(weights, kind="stable").tolist()}
    return np.where(np.isin(np.arange(len(changes)), list(best.values())), weights, 0)


def _caveat(change: Change) -> str:
    return ". That deploy's commits are not known" if change.deployed else ". No deploy of it by then is on record"


def _evidence(
    candidate: Candidate, change: Change, touches: Sequence[Touch], similarity: float, blind: bool
) -> Iterable[_Evidence]:
    """Yields each way in which the change bears on the regression."""
    name, file = split_frame(candidate.subroutine)
    yield _Evidence(_UNRELATED, "it changes no code in the stacks that grew")
    for touch in touches:
        yield _code_evidence(candidate, touch)

    settings = tuple(path for path in change.files if not path.endswith(".py") and not _has_functions(change, path))
    if any(edit.name == "<module>" and same_file(edit.file, file) for edit in change.edits):
        yield _Evidence(_SAME_FILE, f"it changes the top level of {file}", _matching(change.files, file))
    if blind and change.kind == "commit":
        yield _Evidence(_OPAQUE, f"it changes {', '.join(change.files[:2])}", change.files)
    opaque = change.kind == "config" or bool(settings)
    if opaque:
        yield _Evidence(_OPAQUE, f"it changes {', '.join(settings[:2]) or 'the configuration'}", settings)
    if settings and candidate.foreign:
        yield _Evidence(_DEPENDENCY, f"it changes {', '.join(settings[:2])}, and {name} is in a library", settings)
    # Where the diff shows that a commit is about other code, its words count for little.
    trust = 1 if opaque or blind else 0.03
    yield _Evidence((similarity / _STRONG_SIMILARITY) ** 2 * trust, f"it has words in common with {name}", settings)


def _code_evidence(candidate: Candidate, touch: Touch) -> _Evidence:
    edited, name = split_frame(touch.frame)[0], split_frame(candidate.subroutine)[0]
    files, verb = (touch.edit.file,), {"added": "adds", "removed": "removes", "changed": "changes"}[touch.edit.kind]
    if touch.frame == candidate.subroutine:
        if is_move(touch.edit, touch.change.edits):
            return _Evidence(_MOVED, f"it moves {name} without changing it", files)
        if candidate.callee and touch.calls(candidate.callee):
            return _Evidence(_ADDS_THE_CALL, f"it adds a call from {name} to {split_frame(candidate.callee)[0]}", files)
        return _Evidence(1, f"it {verb} {name}", files)

    share = gcpu_share(candidate.growth, {touch.frame})
    stack = next(growth.stack for growth in candidate.growth if touch.frame in growth.stack)
    if candidate.subroutine not in stack:
        return _Evidence(_NEIGHBOUR, f"it {verb} {edited}, with which {name} traded cost", files)
    edited_at, named_at = stack.index(touch.frame), stack.index(candidate.subroutine)
    if edited_at > named_at:
        return _Evidence(
            _NEIGHBOUR * share, f"it {verb} {edited}, below {name}, where {share:.0%} of the growth is", files
        )
    if touch.calls(candidate.subroutine) and not is_move(touch.edit, touch.change.edits):
        return _Evidence(0.9 * share, f"it adds a call from {edited} to {name}", files)
    strength = share * _NEIGHBOUR * 0.4 ** (named_at - edited_at - 1)
    return _Evidence(strength, f"it {verb} {edited}, through which {share:.0%} of the growth passes", files)


def rank_by_factors(candidate: Candidate, changes: Sequence[Change], touches: Sequence[Touch]) -> Candidate:
    """Returns the candidate with its causes by the weighted sum of FBDetect §5.6. The weights are our own."""
    onset = candidate.onset
    changes = [change for change in changes if onset and onset.fit(change) > 0.05]
    edited, causes = _by_change(touches), []
    for change, text in zip(changes, text_similarity(candidate.subroutine, changes), strict=True):
        share = gcpu_share(candidate.growth, {touch.frame for touch in edited[id(change)]})
        timing = max(timing_correlation(candidate.trace, change), 0)
        score = 0.5 * share + 0.35 * text + 0.15 * timing
        reason = f"its subroutines have {share:.0%} of the growth; text similarity {text:.2f}, correlation {timing:.2f}"
        if score >= 0.25:
            causes.append(_cause(change, score, score, reason, ()))
    return replace(candidate, causes=_best(causes))


def _by_change(touches: Iterable[Touch]) -> dict[int, list[Touch]]:
    """Groups touches by their change's identity, since a rolled-back commit is another change with the same id."""
    grouped = defaultdict(list)
    for touch in touches:
        grouped[id(touch.change)].append(touch)
    return grouped


def _has_functions(change: Change, file: str) -> bool:
    return any(edit.file == file and edit.name != "<module>" for edit in change.edits)


def _matching(files: Collection[str], sampled: str) -> tuple[str, ...]:
    return tuple(file for file in files if same_file(file, sampled))


def _when(change: Change, started: int, width: int) -> str:
    verb = "was committed" if not change.deployed else "was deployed" if change.kind == "commit" else "took effect"
    lag = started - change.time
    return f"and {verb} {format_duration(lag)} earlier" if lag > width else f"and {verb} just then"


def _cause(change: Change, score: float, support: float, reason: str, files: tuple[str, ...]) -> Cause:
    sentence = f"{reason[0].upper()}{reason[1:]}."
    cause = Cause(change.id, change.kind, change.title, float(score), float(support), sentence, change.time)
    return replace(cause, author=change.author, files=files, rolled_back=change.rolled_back)


def _best(causes: Iterable[Cause]) -> tuple[Cause, ...]:
    distinct: dict[str, Cause] = {}
    for cause in sorted(causes, key=lambda cause: (-cause.score, -cause.time)):
        distinct.setdefault(cause.id, cause)
    return tuple(distinct.values())[:MOST_CAUSES]
