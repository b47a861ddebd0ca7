"""The cost-shift detector of FBDetect §5.4: a rise is a shift if a cost domain around it kept its total."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from perfsift.core.calls import NO_CALLER
from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate, Verdict
from perfsift.core.frames import family_of, split_frame
from perfsift.core.model import Mask
from perfsift.detect.calltree.call_tree import CallTree, Contrast
from perfsift.detect.calltree.domains import Domains

# The paper gives neither figure. Both are multiples of the rise.
_TOO_LARGE = 50  # a larger domain would hide the rise in its noise
_NEGLIGIBLE = 0.25  # a domain that changed by less has kept its total

_WHOLE = 0.9  # of the CPU: such a domain always keeps its share


def judge_cost_shift(
    candidate: Candidate, tree: CallTree, contrast: Contrast, touches: Sequence[Touch], domains: Domains
) -> Verdict:
    """Return the verdict on a rise: rejected if the gCPU of a cost domain that contains it hardly changed.

    Cost then only moved within that domain. `touches` are the edits released when the rise began.
    """
    for name, members in _domains(candidate.subroutine, tree, touches, domains):
        rows = tree.containing(np.flatnonzero(members))
        before, change = float(contrast.before[rows].sum()), float(contrast.change[rows].sum())
        # A share of the whole has less room to grow the larger it is, and the whole has none.
        expected = candidate.size * (1 - before) / max(1 - candidate.before, 1e-9)
        if 0 < before < min(_TOO_LARGE * candidate.size, _WHOLE) and abs(change) < _NEGLIGIBLE * expected:
            evidence = {"domain_before": before, "domain_change": change}
            return Verdict("cost-shift", False, f"the total of {name} stayed the same", evidence)
    return Verdict("cost-shift", True, "related code did not get cheaper to match, so the cost is new")


def _domains(subroutine: str, tree: CallTree, touches: Sequence[Touch], domains: Domains) -> Iterator[tuple[str, Mask]]:
    """Yield each cost domain of a subroutine, as a description and a mask over frames.

    They are its callers, its class, labels that share a prefix with one above it, each commit that edited it, and the
    domains that the settings declare.
    """
    stacks = tree.stacks
    frame, every = stacks.number[subroutine], np.arange(len(stacks.frames))
    callers = stacks.caller_at[(stacks.flat == frame) & (stacks.caller_at != NO_CALLER)]
    yield "its callers", np.isin(every, callers)
    if not domains.is_label[frame]:
        yield f"the class {split_frame(family_of(subroutine))[0]}", domains.family_of(frame)
    # The labels that it runs under, or is: endpoints, and other metadata.
    rows = tree.containing(frame)
    for label in np.unique(stacks.flat[rows[stacks.stack_at] & domains.is_label[stacks.flat]]).tolist():
        yield f"the labels {family_of(stacks.frames[label])}", domains.family_of(label)
    commits = defaultdict(list)
    for touch in touches:
        commits[touch.change.id].append(stacks.number[touch.frame])
    for commit, frames in commits.items():
        if frame in frames:
            yield f"the subroutines of commit {commit[:10]}", np.isin(every, frames)
    for name, members in domains.declared.items():
        if members[frame]:
            yield f"the domain {name}", members
