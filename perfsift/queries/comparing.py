"""Finds the two sides that `diff` is asked about, in files or in the store, and compares them."""

import logging
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from perfsift.config import Config, Service
from perfsift.core.budget import Budget
from perfsift.core.calls import normal_counts
from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.measure import COST_TYPES, ProfileType
from perfsift.core.model import Change, Deploy, Profile, Stack
from perfsift.core.source import STANDARD_INPUT
from perfsift.core.units import END_OF_TIME, WEEK, counted, format_share, format_time, parse_span
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.renamed import Renamed
from perfsift.detect.diff.differences import find_differences
from perfsift.detect.diff.inconclusive import check_conclusive, overlap_problem, total_ratio
from perfsift.detect.diff.two_sides import History, Side, TwoSides
from perfsift.ingest import read_profiles
from perfsift.queries.comparing_amounts import compare_recordings, compare_senders
from perfsift.queries.comparing_counted import as_comparison, compare_counted
from perfsift.queries.outlining import outlined
from perfsift.report.differences import Compared, Comparison, Entry
from perfsift.rootcause.git import Repository
from perfsift.rootcause.matching import find_touches, in_repository
from perfsift.rootcause.ranges import changes_between
from perfsift.scan.large.comparing import pooled_sides
from perfsift.scan.releases.checking import code_of
from perfsift.scan.releases.reading import Files
from perfsift.scan.services import recorded_changes, repository_of, service_names
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.catalog import pruned_until
from perfsift.store.layout import ServiceFiles
from perfsift.store.load import load_ratio
from perfsift.store.selecting import Sender, in_blocks, senders
from perfsift.store.selections import Selection, Selections
from perfsift.store.weights import whole

LEAST_SAMPLES = 200  # on each side

_HISTORY = 32  # in lengths of the shorter side
_BLOCKS = 128
_MOST_CHOICES = 8
_HASH = re.compile(r"[0-9a-f]{4,64}")

log = logging.getLogger(__name__)


def compare(
    config: Config,
    name: str | None,
    before: str,
    after: str,
    threshold: float,
    start: int | None,
    end: int | None,
    same_work: bool = True,
    type: ProfileType | None = None,
) -> Comparison:
    """The sides are files if either is one; or else each is a span `FROM..TO`, labels with `=`, or a revision."""
    are_files = any(
        side == STANDARD_INPUT or (os.path.exists(side) and not os.path.isdir(side))  # noqa: PTH110, PTH112
        for side in (before, after)  # `Path` would raise on a name that is too long for a file
    )
    if are_files or not (name or Store.of(config).services(type or "cpu")):
        if are_files and (start, end) != (None, None):
            raise InputError("--from and --to choose samples in the store, and these are files", "Leave them out.")
        return _compare_files(config, name, before, after, threshold, same_work, type)
    end = END_OF_TIME if end is None else end
    return compare_stored(config, name, before, after, threshold, start or 0, end, same_work, type or "cpu")


def _compare_files(
    config: Config,
    name: str | None,
    before: str,
    after: str,
    threshold: float,
    same_work: bool,
    type: ProfileType | None,
) -> Comparison:
    """Compare two files. The named or only service's settings say which code is first-party."""
    if before == after == STANDARD_INPUT:
        raise InputError("both sides are standard input", "Give a file for one of them.")
    names = service_names(config, [name]) if name else list(config.services)
    service = config.service(names[0]) if len(names) == 1 else Service()
    read = [read_profiles(path, service.roots, type=type) for path in (before, after)]
    held = [{profile.type for profile in profiles} for profiles in read]
    if not (type := next((type for type in COST_TYPES if all(type in types for types in held)), None)):
        cause = "the first holds {}, and the second {}".format(*(" and ".join(sorted(types)) for types in held))
        raise InputError(cause, "Give two profiles of one type. For folded stacks, name it with --type.")
    sides = [side_of([profile for profile in profiles if profile.type == type], service.roots) for profiles in read]
    with repository_of(Store.of(config), service) as repository:
        files = repository.files(repository.head) if repository and repository.head else frozenset()
    if type != "cpu":
        return compare_recordings((before, after), type, sides, files, threshold, same_work)
    return compare_sides((before, after), sides, service, files, [], threshold, same_work=same_work)


def compare_stored(
    config: Config,
    name: str | None,
    before: str,
    after: str,
    threshold: float,
    start: int,
    end: int,
    same_load: bool = True,
    type: ProfileType = "cpu",
) -> Comparison:
    if start >= end:
        raise InputError("--from is not before --to, so the span is empty", "Give a later --to: it is excluded.")
    name, *others = service_names(config, [name] if name else [])
    if others:
        raise InputError(f"there are several services: {', '.join([name, *others])}", "Name one with --service.")
    service, stored = config.service(name), Store.of(config).files(name, type)
    if not (everyone := senders(stored, start, end)):
        remedy = "Widen --from and --to; times are UTC." if stored.extent() else "Record or ingest its profiles first."
        raise TooLittleDataError("it has no samples to compare", remedy + _pruned_note(stored), name)
    with repository_of(Store.of(config), service) as repository:
        deploys = recorded_changes(State.of(config), name, service)[0]
        choice = _Choice(stored, everyone, repository, deploys, service.bin)
        chosen = [choice.of(side) for side in (before, after)]
        earlier = {sender.key: sender for sender in chosen[0]}
        if any(
            (same := earlier.get(sender.key)) and same.first <= sender.last and sender.first <= same.last
            for sender in chosen[1]
        ):
            raise InputError(f"{before!r} and {after!r} have samples in common", "Name sides that exclude each other.")
        revisions = _revisions(chosen, deploys or Store.of(config).deploys(name, service.bin, type=type))
        files, changes = changes_between(repository, revisions) if repository else (frozenset(), [])
    source = Files.of(Store.of(config), name, service, type)
    if type != "cpu":
        return compare_senders(source, (before, after), chosen, files, changes, threshold)
    sides, history, renamed = _read_stored(stored, chosen, source.budget, changes)
    code = code_of(service, files, changes)
    if found := compare_counted(source, chosen, service, code, threshold, same_load):
        comparison = as_comparison((before, after), sides, found, service, threshold)
    else:
        load = load_ratio(stored, *chosen) if same_load else None
        comparison = compare_sides((before, after), sides, service, files, changes, threshold, history, load=load)
    are_spans = bool(parse_span(before) and parse_span(after))
    return replace(_with_renamed(comparison, renamed), shows_total=are_spans)


def _with_renamed(comparison: Comparison, renamed: Sequence[Renamed]) -> Comparison:
    """Return it with the renames that were undone before the stacks were pooled, the largest first."""
    entries = [
        Entry("moved", new, "inclusive", None, share, share, (0, 0), share, (old,))
        for old, new, share in sorted(renamed, key=lambda pair: -pair.share)
        if share >= comparison.threshold
    ]
    return replace(comparison, differences=[*comparison.differences, *entries])


def stored_counts(config: Config, name: str, sides: Sequence[str]) -> list[dict[Stack, int]]:
    """Return each side's samples by stack."""
    store, service = Store.of(config), config.service(name)
    stored, deploys = store.files(name), recorded_changes(State.of(config), name, service)[0]
    with repository_of(store, service) as repository:
        choice = _Choice(stored, senders(stored, 0, END_OF_TIME), repository, deploys, service.bin)
        chosen = [choice.of(side) for side in sides]
    return outlined([Selection.of_senders(stored, side_senders) for side_senders in chosen], Budget(service.memory))


def _pruned_note(stored: ServiceFiles) -> str:
    last = pruned_until(stored)
    return f" Samples until {format_time(last)} are pruned, and cannot be compared." if last else ""


def _span(side_senders: Sequence[Sender]) -> tuple[int, int]:
    return min(sender.first for sender in side_senders), max(sender.last for sender in side_senders) + 1


@dataclass(frozen=True)
class _Choice:
    """Finds the samples that a side names."""

    stored: ServiceFiles
    everyone: Sequence[Sender]
    repository: Repository | None
    deploys: Sequence[Deploy]
    width: int

    def of(self, side: str) -> list[Sender]:
        if not (span := parse_span(side)):
            return _with_labels(side, self.everyone) if "=" in side else self._of_revision(side)
        if not (matching := senders(self.stored, *span)):
            raise InputError(
                "no samples lie in this span", "Choose another; times are UTC." + _pruned_note(self.stored), side
            )
        return matching

    def _of_revision(self, side: str) -> list[Sender]:
        labelled = list(dict.fromkeys(sender.revision for sender in reversed(self.everyone) if sender.revision))
        if found := same_revisions(side, labelled, self.repository):
            return [sender for sender in self.everyone if sender.revision in found]
        deployed = list(dict.fromkeys(deploy.revision for deploy in reversed(self.deploys)))
        if found := same_revisions(side, deployed, self.repository):
            return self._while_deployed(side, found)
        known = labelled or deployed
        remedy = f"The newest revisions are {_listed(known)}." if known else "Record or ingest with --revision."
        raise InputError("this is no file, and no samples have this revision", remedy + _pruned_note(self.stored), side)

    def _while_deployed(self, side: str, found: Collection[str]) -> list[Sender]:
        """Return the samples of its last deployment. A bin with a deploy in it mixes revisions, and is left out."""
        start, end = _span(self.everyone) if self.everyone else (0, 0)
        runs = [next(same) for _, same in groupby(self.deploys, lambda deploy: deploy.revision in found)]
        for deploy, until in reversed(
            list(zip(runs, [*(deploy.time for deploy in runs[1:]), END_OF_TIME], strict=True))
        ):
            first, last = max(start, deploy.time + -deploy.time % self.width), min(end, until - until % self.width)
            if deploy.revision in found and first < last:
                matching = [sender for sender in senders(self.stored, first, last) if not sender.revision]
                if matching:
                    return [replace(sender, revision=deploy.revision) for sender in matching]
        remedy = "Choose a revision that ran for longer, or widen --from and --to."
        raise InputError(
            "it was replaced too soon: its samples cannot be told from those of the revisions around it", remedy, side
        )


def compare_sides(
    names: tuple[str, str],
    sides: Sequence[Side],
    service: Service,
    files: Collection[str] = (),
    changes: Iterable[Change] = (),
    threshold: float = 0,
    history: History | None = None,
    same_work: bool = False,
    load: float | None = None,
) -> Comparison:
    before, after = (Compared(name, side.samples, side.counts) for name, side in zip(names, sides, strict=True))
    if (fewer := min(before, after, key=lambda side: side.samples)).samples < LEAST_SAMPLES:
        problem = f"{fewer.name} has {counted(fewer.samples, 'sample')}, and each side needs {LEAST_SAMPLES}"
        return Comparison(before, after, threshold, f"{problem}. Record for longer, or at a higher --rate")
    total = total_ratio(*sides)
    if problem := overlap_problem(*sides):
        return Comparison(before, after, threshold, problem, total=total)
    both = TwoSides.of(sides[0], sides[1], history, lambda frames: in_repository(frames, files))
    frames = both.tree.stacks.frames
    domains = Domains(frames, service.domains)
    outcome = find_differences(both, touches := find_touches(changes, frames), domains, threshold)
    if not outcome.problem:
        outcome = check_conclusive(
            outcome, sides[0], sides[1], same_work, threshold, load, {touch.frame for touch in touches}
        )
    if 0 < threshold < outcome.smallest:
        sizes = format_share(threshold), format_share(outcome.smallest, 2)
        log.warning(
            "the threshold of %s is finer than these samples allow: the smallest detectable rise is about %s", *sizes
        )
    entries = list(map(Entry.of, outcome.differences))
    return Comparison(
        before, after, threshold, outcome.problem, entries, outcome.smallest, outcome.smallest_in_heaviest, total
    )


def side_of(profiles: Iterable[Profile], roots: Sequence[str] = ()) -> Side:
    counts: Counter[Stack] = Counter()
    by_period: Counter[int | None] = Counter()
    for profile in profiles:
        counts.update(profile.merged())
        by_period[profile.period_ns] += profile.samples
    nanoseconds = 0 if by_period[None] else sum(period * samples for period, samples in by_period.items() if period)
    return Side(normal_counts(counts, roots), period_ns=nanoseconds / counts.total() if nanoseconds else None)


def _read_stored(
    stored: ServiceFiles, chosen: Sequence[Sequence[Sender]], budget: Budget, changes: Sequence[Change]
) -> tuple[list[Side], History, list[Renamed]]:
    """Return the two sides, the history up to their end, and the functions that have their new names in all three."""
    spans = [_span(side_senders) for side_senders in chosen]
    shorter, start = min(end - start for start, end in spans), min(start for start, _ in spans)
    everyone = senders(stored, max(start - min(_HISTORY * shorter, WEEK), 0), end := max(end for _, end in spans))
    first, earlier_end = everyone[0].first, min(end for _, end in spans)
    compared, unchanged = (seconds * _BLOCKS // (end - first) for seconds in (shorter, earlier_end - first))
    before, after = (Selection.of_senders(stored, side_senders, for_tests=True) for side_senders in chosen)
    selections, renamed = (before, after, Selection.of_senders(stored, everyone, _BLOCKS, True)), list[Renamed]()
    if Selections(*selections).fit(budget):
        counts = [{stack: int(sums[0]) for stack, sums in in_blocks(stored, side, 1).items()} for side in chosen]
        history = in_blocks(stored, everyone, _BLOCKS)
    else:
        stacks, (*totals, blocks), renamed = pooled_sides(
            selections, budget, partial(find_touches, changes) if changes else None
        )
        counts = [dict(+Counter(dict(zip(stacks, whole(side[:, 0]).tolist(), strict=True)))) for side in totals]
        history = dict(zip(stacks, whole(blocks).astype(float), strict=True))
    sides = [Side(side_counts, len(side_senders)) for side_counts, side_senders in zip(counts, chosen, strict=True)]
    return sides, History(history, max(compared, 1), unchanged), renamed


def _with_labels(side: str, everyone: Sequence[Sender]) -> list[Sender]:
    pairs = [pair.partition("=") for pair in re.split(r",(?=[^,=]+=)", side)]
    wanted = {(key.strip(), value.strip()) for key, _, value in pairs}
    labels = [
        {*sender.labels.items(), *([("revision", sender.revision)] if sender.revision else [])} for sender in everyone
    ]
    if chosen := [sender for sender, its_labels in zip(everyone, labels, strict=True) if wanted <= its_labels]:
        return chosen
    keys = {key for key, _ in wanted}
    known = sorted(set().union(*labels), key=lambda pair: (pair[0] not in keys, pair))
    remedy = f"The samples have {_listed([f'{key}={value}' for key, value in known])}."
    raise InputError("no samples have these labels", remedy if known else "Ingest them with --label.", side)


def same_revisions(side: str, known: Sequence[str], repository: Repository | None) -> list[str]:
    """Return the known revisions that `side` names: by label, by any name of the commit, or by part of a hash."""
    commits = repository.resolve([side, *known]) if repository else {}
    found = [label for label in known if commits.get(label, label) == commits.get(side, side)]
    if not found and _HASH.fullmatch(short := side.lower()):
        found = [
            label for label in known if _HASH.fullmatch(label) and (label.startswith(short) or short.startswith(label))
        ]
        if not all(max(found, key=len).startswith(label) for label in found):
            raise InputError(f"this could be {_listed(found)}", "Give more of the hash.", side)
    return found


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_CHOICES]) + " and more" * (len(names) > _MOST_CHOICES)


def _revisions(chosen: Sequence[Sequence[Sender]], deploys: Sequence[Deploy]) -> list[set[str]]:
    """Return each side's revisions. For consecutive spans, the two farthest apart, which enclose every edit."""
    revisions = [{sender.revision or "" for sender in side_senders} for side_senders in chosen]
    (early, early_end), (late, late_end) = sorted(spans := [_span(side_senders) for side_senders in chosen])
    if not (deploys := [deploy for deploy in deploys if deploy.kind == "full"]) or early_end > late:
        return revisions
    for side, (start, _) in enumerate(spans):
        if len(revisions[side]) > 1 or "" in revisions[side]:
            time = early if start == early else late_end - 1
            revisions[side] = {
                next((deploy for deploy in reversed(deploys) if deploy.time <= time), deploys[0]).revision
            }
    return revisions
