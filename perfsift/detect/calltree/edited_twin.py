"""Chooses between a caller and an edited function below it, where both stand for nearly the same samples.

Profilers drop a few frames, as V8's does in optimised code. The stray stacks then pass for other callers of the
function that did not rise, and a handful of samples would outvote the commit.
"""

from collections.abc import Sequence

import numpy as np

from perfsift.core.causes import Onset, Touch
from perfsift.core.model import Mask
from perfsift.detect.calltree.hypotheses import Hypotheses, Kind, edits_at_onset

_SHARED = 0.8  # of the samples of each
_JUST_THEN = 0.25  # the least fit of an edit's release to the start of the rise


def edited_twin(hypotheses: Hypotheses, best: int, considered: Mask, touches: Sequence[Touch], onset: Onset) -> int:
    """Return the hypothesis of such a function's own code, or else `best`."""
    tree = hypotheses.tree
    edited = [tree.stacks.number[touch.frame] for touch, _ in edits_at_onset(touches, onset, _JUST_THEN)]
    if hypotheses.kind[best] <= Kind.OWN or hypotheses.frame[best] in edited:
        return best
    samples = tree.totals * considered
    each, shared = hypotheses.sum(samples), hypotheses.sum(samples * hypotheses.stacks(best))
    is_twin = shared > _SHARED * np.maximum(each, each[best])
    found = np.flatnonzero(is_twin & (hypotheses.kind == Kind.OWN) & np.isin(hypotheses.frame, edited))
    return int(found[0]) if len(found) else best
