"""Takes out of a deploy's commits the edits that never ran, because a later commit of that deploy undid them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from perfsift.core.model import Change, Edit


def without_reverts(changes: Sequence[Change]) -> list[Change]:
    """Returns one deploy's changes, oldest first, without the edits that net to nothing, whatever their titles."""
    histories: dict[tuple[str, str], dict[int, Edit]] = defaultdict(dict)
    for at, change in enumerate(changes):
        for edit in change.edits:
            histories[edit.file, edit.name][at] = edit
    void = {(at, edit.file, edit.name) for edits in histories.values() for at, edit in _cancelled(edits).items()}
    touched = {at for at, _, _ in void}
    return [
        _keeping(change, [edit for edit in change.edits if (at, edit.file, edit.name) not in void])
        if at in touched
        else change
        for at, change in enumerate(changes)
    ]


def _cancelled(edits: dict[int, Edit]) -> dict[int, Edit]:
    """Returns those of one function's edits that cancel: all of them together, or else in pairs."""
    # Lines that only changed their order or their indentation net to nothing, and yet the code differs.
    edits = {at: edit for at, edit in edits.items() if not _cancel([edit])} if len(edits) > 1 else {}
    if _cancel(list(edits.values())):
        return edits
    waiting: dict[tuple[tuple[str, ...], ...], int] = {}
    cancelled: dict[int, Edit] = {}
    for at, edit in edits.items():
        added, removed = Counter(edit.added), Counter(edit.removed)
        net = tuple(sorted((added - removed).elements())), tuple(sorted((removed - added).elements()))
        if (earlier := waiting.pop(net[::-1], None)) is None:
            waiting[net] = at
        else:
            cancelled |= {earlier: edits[earlier], at: edit}
    return cancelled


def _cancel(edits: Sequence[Edit]) -> bool:
    added, removed = (line for edit in edits for line in edit.added), (line for edit in edits for line in edit.removed)
    return Counter(added) == Counter(removed)


def _keeping(change: Change, edits: Sequence[Edit]) -> Change:
    gone = {edit.file for edit in change.edits} - {edit.file for edit in edits}
    top_levels = {edit.file for edit in edits if edit.name == "<module>"}
    return replace(
        change,
        edits=tuple(edits),
        files=tuple(file for file in change.files if file not in gone),
        upgrades=tuple(upgrade for upgrade in change.upgrades if upgrade.file not in gone),
        readers=tuple(reader for reader in change.readers if reader.source in top_levels),
    )
