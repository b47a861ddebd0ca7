"""Ranks the changes that may have caused a regression, and names none where the evidence is weak."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from perfsift.core.causes import Cause, GrownLine, Touch
from perfsift.core.findings import Candidate
from perfsift.core.frames import split_frame
from perfsift.core.model import Change, Floats
from perfsift.core.units import format_duration
from perfsift.rootcause.factors import gcpu_share, text_similarity, timing_correlation
from perfsift.rootcause.grown_stacks import GrownStacks
from perfsift.rootcause.links import STRENGTHS, Link, OtherEdits, code_links, reader_links, upgrade_links
from perfsift.rootcause.readers import SOURCES

MOST_CAUSES = 3

_UNKNOWN_CAUSE = 0.04  # as a link's strength: traffic, data, or a way that no diff shows
_UNKNOWN_BLIND = 0.01  # without stacks, no link is strong
_LEAST_FIT = 1e-4
_UNRECORDED = 0.25  # the chance that a commit ran without a record of its deploy
_STRONG_SIMILARITY = 0.4
_WORDS_OF_CODE = 0.03  # where the diff shows that a commit is about other code, its words count for little
_WORDS_OF_FILES = 0.2
_LEAST_TOGETHER, _LEAST_LISTED = 0.3, 0.005


def rank_by_evidence(
    candidate: Candidate,
    changes: Sequence[Change],
    touches: Sequence[Touch],
    blind: bool = False,
    unrecorded: Sequence[Change] = (),
    lines: Sequence[GrownLine] = (),
) -> Candidate:
    """Returns the candidate with its likeliest causes, by Bayes' rule over the changes and one unknown cause.

    A change's weight is the strength of its links to the stacks that grew, times how well its time fits the onset.
    A `blind` series, such as a metric, has no stacks. `unrecorded` commits are not known to have run, and weigh less.
    `lines` are those that grew, where that is known.
    """
    if (onset := candidate.onset) is None:
        return candidate
    changes = [change for change in (*changes, *unrecorded) if change.kind == "config" or change.files]
    unconfirmed = set(map(id, unrecorded))
    names = [name for name in (candidate.subroutine, candidate.callee) if name]
    similarity = np.max([text_similarity(name, changes) for name in names], axis=0)
    grown, edited = GrownStacks(candidate, lines), _by_change(touches)
    # Most of a week's changes arrived at the wrong time, and their code need not be looked at.
    fits = np.array([onset.fit(change) * (_UNRECORDED if id(change) in unconfirmed else 1) for change in changes])
    others = _other_edits(changes, _by_change(touch for touch in touches if touch.frame in grown.rows))
    links = [
        sorted(_links(candidate, grown, change, edited[id(change)], others[id(change)], text, blind))
        if fit > _LEAST_FIT
        else [Link(0, "")]
        for change, text, fit in zip(changes, similarity, fits, strict=True)
    ]
    evidence = [its[-1] for its in links]
    supports = fits * [strongest.strength for strongest in evidence]
    weights = _best_arrival_only(changes, fits * list(map(_weight, links)))
    scores = weights / (weights.sum() + (_UNKNOWN_BLIND if blind else _UNKNOWN_CAUSE))
    if np.sort(scores)[-MOST_CAUSES:].sum() < _LEAST_TOGETHER:
        return candidate

    # A release that surely did it tells the start better than a faint rise does.
    best, started = changes[scores.argmax()], candidate.started
    if best.deployed and supports[scores.argmax()] > STRENGTHS.neighbour:
        started = int(onset.times[onset.agreement(best).argmax()])

    def when(change: Change) -> str:
        return _when(change, started, onset.width) + (_caveat(change) if id(change) in unconfirmed else "")

    causes = [
        _cause(change, score, min(support, 1), f"{strongest.reason}, {when(change)}", strongest.files)
        for change, strongest, support, score in zip(changes, evidence, supports, scores, strict=True)
        if score >= _LEAST_LISTED
    ]
    return replace(candidate, started=started, settled=max(candidate.settled, started), causes=_best(causes))


def _other_edits(changes: Sequence[Change], edited: dict[int, list[Touch]]) -> dict[int, OtherEdits]:
    """Returns for each change the edits that were deployed with it. `changes` lists parents first."""
    by_deploy, others = defaultdict(list), defaultdict[int, OtherEdits](OtherEdits)
    for change in changes:
        if id(change) in edited and change.deployed and not change.rolled_back:
            by_deploy[change.time].append(edited[id(change)])
    for commits in by_deploy.values():
        for at, touches in enumerate(commits):
            others[id(touches[0].change)] = OtherEdits([*chain(*commits[:at])], [*chain(*commits[at + 1 :])])
    return others


def _best_arrival_only(changes: Sequence[Change], weights: Floats) -> Floats:
    """A commit that arrived several times, as with a canary, counts at the time that fits best."""
    best = {(changes[at].id, changes[at].rolled_back): at for at in np.argsort(weights, kind="stable").tolist()}
    return np.where(np.isin(np.arange(len(changes)), list(best.values())), weights, 0)


def _caveat(change: Change) -> str:
    return ". That deploy's commits are not known" if change.deployed else ". No deploy of it by then is on record"


def _weight(links: Sequence[Link]) -> float:
    return sum(link.strength * link.bulk for link in links)


def _links(
    candidate: Candidate,
    grown: GrownStacks,
    change: Change,
    touches: Sequence[Touch],
    others: OtherEdits,
    similarity: float,
    blind: bool,
) -> Iterator[Link]:
    """Yields each way in which the change bears on the regression."""
    yield from code_links(grown, change, touches, others)
    yield from reader_links(grown, change)
    yield from upgrade_links(grown, change, candidate.foreign)
    settings = tuple(path for path in change.files if not path.endswith(SOURCES))
    if blind and change.kind == "commit":
        yield Link(STRENGTHS.opaque, f"it changes {', '.join(change.files[:2])}", change.files)
    elif change.kind == "config" or settings:
        strength = STRENGTHS.other_file if settings else STRENGTHS.opaque
        yield Link(strength, f"it changes {', '.join(settings[:2]) or 'the configuration'}", settings)
    trust = 1 if blind or change.kind == "config" else _WORDS_OF_FILES if settings else _WORDS_OF_CODE
    reason = f"it has words in common with {split_frame(candidate.subroutine)[0]}"
    yield Link((similarity / _STRONG_SIMILARITY) ** 2 * trust, reason, settings)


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
