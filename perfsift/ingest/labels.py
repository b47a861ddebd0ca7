"""Which of the labels on a profiler's samples are kept, and which become the root frames of endpoints."""

import re
from collections import defaultdict
from collections.abc import Collection
from itertools import chain

Labels = tuple[tuple[str, str], ...]  # sorted by key

MAX_LABEL_SETS = 64  # each becomes a profile of its own in the store
ENDPOINT_KEYS = ("endpoint", "route", "handler", "span_name", "trace endpoint")
REVISION_KEYS = ("revision", "service_git_ref")

_IDENTIFIER_KEY = re.compile(r"(?:.*[ _.-])?(?:[pt]?id|uuid)|thread.*|__.*|pprof::.*", re.IGNORECASE | re.DOTALL)


def is_wanted(key: str) -> bool:
    """Whether a label says more than which thread or request a sample is from."""
    return bool(key) and not _IDENTIFIER_KEY.fullmatch(key)


def kept_keys(sets: Collection[Labels]) -> set[str]:
    """Returns as many label keys as keep the sets of labels within their limit. Greedy: the least varied first."""
    values = defaultdict[str, set[str]](set)
    for key, value in chain(*sets):
        values[key].add(value)
    kept: set[str] = set()
    for key in sorted(values.keys() - set(ENDPOINT_KEYS), key=lambda key: (len(values[key]), key))[:16]:
        if (
            len({tuple(pair for pair in labels if pair[0] == key or pair[0] in kept) for labels in sets})
            <= MAX_LABEL_SETS
        ):
            kept.add(key)
    return kept | set(ENDPOINT_KEYS)
