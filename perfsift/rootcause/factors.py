"""The three measures of a change's relevance in FBDetect §5.6: gCPU, text and timing."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from perfsift.core.findings import Growth, Trace
from perfsift.core.frames import call_name, split_frame
from perfsift.core.model import Change, Floats

_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*")  # splits snake_case and CamelCase
_MOST_LINES = 200


def gcpu_share(growth: Sequence[Growth], frames: Collection[str]) -> float:
    """Returns the part of a regression, from 0 to 1, that lies in stacks with any of `frames` (Table 2)."""
    whole = sum(row.after - row.before for row in growth)
    part = sum(row.after - row.before for row in growth if any(frame in frames for frame in row.stack))
    return min(max(part / whole, 0), 1) if whole > 0 else 0.0


def text_similarity(subroutine: str, changes: Sequence[Change]) -> Floats:
    """Returns each change's TF-IDF cosine similarity to a subroutine's name, alone or with its class and file."""
    texts = [call_name(subroutine), " ".join(split_frame(subroutine)), *map(_text_of, changes)]
    if not changes or not any(map(_terms, texts)):
        return np.zeros(len(changes))
    from sklearn.feature_extraction.text import TfidfVectorizer  # slow to load, and a quiet scan does without

    vectors = TfidfVectorizer(analyzer=_terms, sublinear_tf=True).fit_transform(texts)
    similarity: Floats = (vectors[2:] @ vectors[:2].T).toarray().max(axis=1)
    return similarity


def timing_correlation(trace: Trace, change: Change) -> float:
    """Pearson's correlation between a regression's series and the one that says whether the change was running."""
    running = np.array(trace.times) >= change.time
    if running.all() or not running.any() or not np.ptp(trace.values):
        return 0.0
    return float(np.corrcoef(running, trace.values)[0, 1])


def _text_of(change: Change) -> str:
    """Edits of functions are left out: they are matched to frames, which says more than their words."""
    settings = [line for edit in change.edits if edit.name == "<module>" for line in (*edit.added, *edit.removed)]
    return "\n".join([change.title, change.description, *settings[:_MOST_LINES]])


def _terms(text: str) -> list[str]:
    words = [word.lower().removesuffix("s") for word in _WORD.findall(text) if len(word) > 1 and word != "py"]
    return words + [f"{first} {second}" for first, second in pairwise(words)]
