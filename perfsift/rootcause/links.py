"""The ways in which a change can reach the stacks that grew, each with its strength and its words."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from posixpath import splitext
from typing import NamedTuple

from perfsift.core.causes import Touch, words_in
from perfsift.core.frames import split_frame
from perfsift.core.model import Change, Edit, Upgrade
from perfsift.rootcause.edits import MODULE, undone
from perfsift.rootcause.effects import DATABASE_FRAMES, Effect, effects_of, is_condition
from perfsift.rootcause.grown_stacks import GrownStacks, Place, written_in
from perfsift.rootcause.lock_files import lists_dependencies
from perfsift.rootcause.matching import frames_of, is_file


@dataclass(frozen=True)
class Strengths:
    """How much likelier than not a change is to be the cause, where an edit of the subroutine itself is 1.

    They were set by hand, on simulated fleets and on the open real cases of `benchmarks/cause_ranking.py`.
    """

    grown_line: float = 20.0  # the edit wrote the line that has the growth
    named_call: float = 3.0  # the edit names what grew below it
    lost_shortcut: float = 3.0  # eager loading or a cache is gone
    upgrade: float = 3.0  # of the package that has the growth
    concentrated: float = 1.0  # a callee grew by more than its part
    new_caller: float = 0.6
    reader: float = 1.0  # times that of an edit of the function that reads a changed constant
    new_query: float = 0.6
    neighbour: float = 0.15  # a caller or a callee
    per_step: float = 0.6  # of that, for each call further up
    far_caller: float = 0.03
    registered: float = 0.4  # a top level now names frames that are new in the stacks, as for a middleware
    same_file: float = 0.05  # its top level
    opaque: float = 0.02  # a config change, or any commit where there are no stacks: no diff shows what it reaches
    other_file: float = 0.005  # one that is no code
    unmatched_upgrade: float = 0.1  # while the time goes into some library
    runs: float = 0.004  # it edits code that is sampled elsewhere, and may feed these stacks other data
    unrelated: float = 0.001
    moved: float = 0.1  # of any edit's strength, for a function that only has a new name or place
    idle: float = 0.1  # the same for one that only adds literals or changes errors
    only_removal: float = 0.4
    # An edit's bulk is its number of new words, over the usual number, to this power.
    per_new_word: float = 0.5
    dropped_guard: float = 3.0  # the least bulk of an edit that takes a condition away
    overwritten: float = 0.2  # of its bulk stays with an edit that was taken back before it ran


STRENGTHS = Strengths()

_VERBS = {"added": "adds", "removed": "removes", "changed": "changes"}
_OPPOSITES = {"adds": "removes", "removes": "adds", "to": "from", "from": "to"}
_NAMED_DEPTH = 3  # a call may go through a decorator or a dispatcher
_FEW_READERS = 3
_USUAL_NEW_WORDS = 2


@dataclass(frozen=True, order=True)
class Link:
    strength: float
    reason: str
    files: tuple[str, ...] = ()
    bulk: float = 1.0  # a larger edit is the likelier cause among edits, and says no more of whether a rise is real


class OtherEdits(NamedTuple):
    """The edits to the stacks that grew by the other commits of a change's release."""

    earlier: Sequence[Touch] = ()
    later: Sequence[Touch] = ()


def code_links(grown: GrownStacks, change: Change, touches: Sequence[Touch], others: OtherEdits) -> Iterator[Link]:
    """Yields a link for each function that the change edits, by where it lies and what the edit does."""
    effects = effects_of(change.edits)
    if grown.is_fall:  # a fix is the change that would be a cause if it were undone
        reverts = effects_of(tuple(map(undone, change.edits)))
        effects = {edit: reverts[undone(edit)] for edit in change.edits}
    on_stacks = {touch.edit for touch in touches if touch.frame in grown.rows}
    for touch in touches:
        if touch.frame in grown.rows:
            link = _edit_link(grown, effects[touch.edit], touch.frame)
            yield replace(link, bulk=link.bulk * max(_surviving(touch, others), STRENGTHS.overwritten))
            yield from _line_links(grown, touch)
            if effects[touch.edit].drops_guard and not grown.is_fall:
                yield from sorted(_unguarded(grown, touch, others.earlier))[-1:]
    elsewhere = [effects[edit] for edit in change.edits if edit not in on_stacks]
    if links := [link for effect in elsewhere for link in _indirect_links(grown, effect)]:
        yield max(links)
    yield Link(STRENGTHS.runs if touches else STRENGTHS.unrelated, "it changes no code in the stacks that grew")


def _line_links(grown: GrownStacks, touch: Touch) -> Iterator[Link]:
    """Yields a link for each new line that grew, by how much of it the edit wrote: a later one may have reworded it."""
    for line, share in grown.new_lines.items():
        if written_in(line.subroutine) == touch.frame and (words := words_in((line.text,)).keys()):
            written = len(words & touch.new_words.keys()) / len(words)
            reason = f"it wrote line {line.number} of {line.file}, which has {share:.0%} of the growth"
            yield Link(STRENGTHS.grown_line * share * written**2, reason, (touch.edit.file,))


def _surviving(touch: Touch, others: OtherEdits) -> float:
    """Returns the part of an edit that the release as a whole makes: of its new words, or else of those that it drops.

    Another commit may take it back, or may have taken out what it puts back. Code that is moved or tidied keeps its
    words.
    """
    gone, back = Counter[str](), Counter[str]()
    for other in (*others.earlier, *others.later):
        gone.subtract(other.new_words)
        if other.frame == touch.frame:
            gone.update(other.lost_words)
            back.update(other.new_words)
            back.subtract(other.lost_words)
    words, offset = (touch.new_words, gone) if touch.new_words else (touch.lost_words, back)
    return 1 - (words & offset).total() / max(words.total(), 1)


def _unguarded(grown: GrownStacks, touch: Touch, earlier: Sequence[Touch]) -> Iterator[Link]:
    """Yields the links of the earlier edits whose condition this one drops, as it lets their code run."""
    conditions = {line for line in touch.edit.removed if is_condition(line)}
    for other in earlier:
        if other.frame == touch.frame and conditions.intersection(other.edit.added):
            link = _edit_link(grown, effects_of(other.change.edits)[other.edit], touch.frame)
            yield replace(link, reason=f"it drops a condition around new code in {_name(touch.frame)}")


def _edit_link(grown: GrownStacks, effect: Effect, frame: str) -> Link:
    edit, place, edited = effect.edit, grown.place(frame), _name(frame)
    files = (edit.file,)
    if not edit.added and not edit.removed:
        return Link(STRENGTHS.moved * _reach(place), f"it moves {edited} without changing it", files)
    strength = max(_reach(place), STRENGTHS.new_caller * place.share * (edit.kind == "added"))
    strength *= STRENGTHS.idle if effect.is_idle else STRENGTHS.only_removal if effect.only_removes else 1
    links = [Link(strength, f"it {_deed_of(grown, _VERBS[edit.kind])} {edited}{_position(grown, place)}", files)]

    # A new function names all that it calls, which shows nothing.
    if edit.kind == "changed":
        named, callee = grown.below(frame, lambda below: grown.words(below) & effect.new_words.keys(), _NAMED_DEPTH)
        reason = f"it {_deed_of(grown, 'adds')} a call from {edited} to {_name(callee)}"
        links.append(Link(STRENGTHS.named_call * named, reason, files))
    if effect.lost_cache:
        reason = f"it {_loss(grown, effect.lost_cache)} {edited}{_position(grown, place)}"
        links.append(Link(STRENGTHS.lost_shortcut * place.share, reason, files))
    if effect.lost_eager_loading or effect.new_query:
        queries, _ = grown.below(frame, DATABASE_FRAMES.search)
        deed = _loss(grown, effect.lost_eager_loading) or f"{_deed_of(grown, 'adds')} a query {_deed_of(grown, 'to')}"
        reason = f"it {deed} {edited}, and {queries:.0%} of the growth is in database code below it"
        links.append(
            Link(
                queries * (STRENGTHS.lost_shortcut if effect.lost_eager_loading else STRENGTHS.new_query), reason, files
            )
        )
    best = max(links)
    bulk = ((1 + effect.new_words.total()) / (1 + _USUAL_NEW_WORDS)) ** STRENGTHS.per_new_word
    return replace(best, bulk=max(bulk, STRENGTHS.dropped_guard * effect.drops_guard))


def _deed_of(grown: GrownStacks, word: str) -> str:
    """Returns a word about an effect as it holds for the change itself. A fix has the effects of its revert."""
    return _OPPOSITES.get(word, word) if grown.is_fall else word


def _loss(grown: GrownStacks, shortcut: str) -> str:
    return shortcut and f"{_deed_of(grown, 'removes')} {shortcut} {_deed_of(grown, 'from')}"


def _reach(place: Place) -> float:
    """Returns the strength of a plain edit of a function in this place."""
    if place.steps == 0:
        return 1
    if place.steps is None:
        return STRENGTHS.neighbour
    if place.steps > 0:
        return max(STRENGTHS.neighbour * place.share, STRENGTHS.concentrated * place.excess * place.share)
    return place.share * max(STRENGTHS.neighbour * STRENGTHS.per_step ** (-place.steps - 1), STRENGTHS.far_caller)


def _position(grown: GrownStacks, place: Place) -> str:
    if place.steps is None:
        return f", with which {_name(grown.subroutine)} traded cost"
    if place.steps > 0:
        return f", below {_name(grown.subroutine)}, where {place.share:.0%} of the growth is"
    return f", through which {place.share:.0%} of the growth passes" if place.steps else ""


def _indirect_links(grown: GrownStacks, effect: Effect) -> Iterator[Link]:
    """Yields the links of an edit whose own function is in none of the stacks."""
    edit, files = effect.edit, (effect.edit.file,)
    if lists_dependencies(edit.file):
        return
    edited = f"the top level of {edit.file}" if edit.name == MODULE else edit.name
    if effect.lost_eager_loading:  # a query is often built in one function and run in another
        queries, _ = grown.below(grown.subroutine, DATABASE_FRAMES.search)
        deed = _loss(grown, effect.lost_eager_loading)
        reason = f"it {deed} {edited}, and {queries:.0%} of the growth is in database code"
        yield Link(STRENGTHS.new_query * queries, reason, files)
    if edit.name != MODULE:
        return
    share, _ = grown.below(grown.subroutine, lambda frame: is_file(split_frame(frame)[1], edit.file))
    if _is_template(edit):
        frames = [frame for frame in grown.rows if is_file(split_frame(frame)[1], edit.file)]
        share = grown.through(frames.__contains__)[0]
        yield Link(
            max(map(_reach, map(grown.place, frames)), default=0),
            f"it changes {edit.file}, through which {share:.0%} of the growth passes",
            files,
        )
    elif edit.kind == "changed":
        yield Link(STRENGTHS.same_file * share, f"it changes {edited}", files)
        words = set() if effect.only_imports else effect.new_words.keys() - {"lambda"}
        share, frame = grown.through(
            lambda frame: (grown.words(frame) | {_folder(frame)}) & words and grown.is_new(frame)
        )
        yield Link(STRENGTHS.registered * share, f"it changes {edited}, which now brings in {_name(frame)}", files)


def reader_links(grown: GrownStacks, change: Change) -> Iterator[Link]:
    """Yields a link for the likeliest function in the stacks that reads a constant or a setting that has changed."""
    functions = [Edit(reader.name, reader.file, "changed") for reader in change.readers]
    edited, links = {(edit.name, edit.file) for edit in change.edits}, []
    for reader, frames in zip(change.readers, frames_of(functions, list(grown.rows)), strict=True):
        for frame in frames if (reader.name, reader.file) not in edited else ():  # an edit says more
            place = grown.place(frame)
            strength = STRENGTHS.reader * _reach(place) * min(_FEW_READERS / reader.readers, 1)
            source = f" in {reader.source}" if reader.source else ""
            reason = f"it changes {reader.setting}{source}, which is read by {_name(frame)}{_position(grown, place)}"
            links.append(Link(strength, reason, (reader.source,) if reader.source else ()))
    yield from sorted(links)[-1:]


def upgrade_links(grown: GrownStacks, change: Change, is_foreign: bool) -> Iterator[Link]:
    """Yields a link for the upgraded package that has most of the growth."""
    links = []
    for upgrade in change.upgrades:
        is_its, files = re.compile(upgrade.frames).search, (upgrade.file,)
        if any(map(is_its, grown.rows)):
            # A framework lies above all stacks, which says little.
            inside, passing = grown.below(grown.subroutine, is_its)[0], grown.through(is_its)[0]
            links.append(
                Link(STRENGTHS.upgrade * inside, f"{_deed(upgrade)}, where {inside:.0%} of the growth is", files)
            )
            reason = f"{_deed(upgrade)}, through which {passing:.0%} of the growth passes"
            links.append(Link(STRENGTHS.far_caller * passing, reason, files))
    if is_foreign and (lists := tuple(filter(lists_dependencies, change.files))):
        reason = f"it changes {', '.join(lists[:2])}, and {_name(grown.subroutine)} is in a library"
        links.append(Link(STRENGTHS.unmatched_upgrade, reason, lists))
    yield from sorted(links)[-1:]


def _deed(upgrade: Upgrade) -> str:
    if upgrade.old and upgrade.new:
        return f"it takes {upgrade.package} from {upgrade.old} to {upgrade.new}"
    return f"it adds {upgrade.package} {upgrade.new}" if upgrade.new else f"it removes {upgrade.package} {upgrade.old}"


def _is_template(edit: Edit) -> bool:
    return splitext(edit.file)[1] in (".html", ".htm", ".xml", ".txt", ".j2", ".jinja", ".jinja2", ".mako", ".erb")


def _folder(frame: str) -> str:
    """Returns the innermost folder of a library's frame, such as `middleware`, but not the library's own."""
    folders = split_frame(frame)[1].split("/")[1:-1]
    return folders[-1] if folders else ""


def _name(frame: str) -> str:
    return split_frame(frame)[0]
