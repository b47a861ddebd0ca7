"""Numbers of samples as people and other profilers write them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.model import Floats, Ints
from perfsift.core.source import shown

MAX_SAMPLES = 2**53  # beyond this, sums of floats are no longer exact

_LONGEST_NUMBER = 400  # the largest float, written out
_SPACE_BETWEEN_GROUPS = re.compile(r"(?<=\d)[ '_\u2019\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_NUMBER = {  # by decimal mark; groups of two are India's
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d+)?|,\d+)(?:[eE][-+]?\d+)?", re.ASCII),
}


def readings(text: str) -> dict[str, float]:
    """The number in `text` under each decimal mark that it can have: `1,234` has two readings, `a` has none."""
    if len(text := text.strip()) > _LONGEST_NUMBER:
        return {}
    text = _SPACE_BETWEEN_GROUPS.sub("", text)
    return {
        mark: float(text.replace("." if mark == "," else ",", "").replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def parse_counts(texts: Sequence[str], place: Callable[[int], str], usual_mark: str | None = ".") -> Floats:
    """The counts of one file. Where one can be read in two ways the others decide, and then `usual_mark`."""
    options = [readings(text) for text in texts]
    for index, option in enumerate(options):
        if not option:
            cause = f"{shown(texts[index])} is not a count" if texts[index].strip() else "the count is missing"
            raise InputError(cause, "Write the number of samples, such as 42.", place(index))
    marks = {mark for option in options if len(option) == 1 for mark in option}
    doubtful = [index for index, option in enumerate(options) if len(set(option.values())) > 1]
    mark = "."
    if doubtful:
        told = marks.pop() if len(marks) == 1 else None if marks else usual_mark or _mark_by_size(texts, doubtful)
        if told is None:
            either, other = sorted(options[doubtful[0]].values())
            cause = f"the count {shown(texts[doubtful[0]])} may mean {either:g} or {other:.0f}"
            raise InputError(cause, "Write the counts without thousands separators or decimals.", place(doubtful[0]))
        mark = told
    counts = np.array([option[mark] if mark in option else next(iter(option.values())) for option in options])
    check_counts(counts, place)
    return counts


def _mark_by_size(texts: Sequence[str], doubtful: Sequence[int]) -> str | None:
    """Where plain counts stop at 999 and all others have three digits after one mark, that mark groups thousands."""
    plain = [float(text) for text in texts if text.strip().isdecimal()]
    used = {"." if "." in texts[index] else "," for index in doubtful}
    if not plain or len(used) > 1 or max(plain) >= 1000:
        return None
    return "," if used == {"."} else "."


def check_counts(counts: Floats | Ints, place: Callable[[int], str]) -> None:
    wrong = ~((counts >= 0) & (counts < MAX_SAMPLES))
    if wrong.any():
        index = int(wrong.argmax())
        cause = f"{counts[index]:g} cannot be a number of samples"
        remedy = (
            "Give counts of samples"
            if counts[index] > 0
            else "Give a profile with counts from 0 up, not a difference of two"
        )
        raise InputError(cause, f"{remedy}.", place(index))


def round_counts(counts: Floats | Ints, stack_index: Ints, times: Ints) -> Ints:
    """Whole counts with the same total. Each stack's total, too, is off by less than one.

    The stacks share the fractions by largest remainder, and each spreads its share evenly over time.
    """
    whole = counts.astype(np.int64, copy=False)
    if counts.dtype.kind != "f" or not (fractions := counts - whole).any():
        return whole
    owed = np.bincount(stack_index, fractions)
    given = np.floor(owed)
    given[np.argsort(given - owed, kind="stable")[: int(owed.sum() + 0.5 - given.sum())]] += 1
    fractions *= np.divide(given, owed, out=np.zeros_like(given), where=owed > 0)[stack_index]
    order = np.lexsort((times, stack_index))
    whole[order] += np.diff(np.rint(fractions[order].cumsum()), prepend=0).astype(np.int64)
    return whole
