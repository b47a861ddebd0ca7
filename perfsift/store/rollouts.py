"""When each revision ran, to the second."""

from dataclasses import dataclass, replace

from perfsift.core.units import MINUTE
from perfsift.store.catalog import Catalog
from perfsift.store.layout import ServiceFiles, seconds

_PAUSE = 1.5  # bins. Uploads may be a bin apart, so a shorter pause ends nothing


@dataclass(frozen=True)
class Rollout:
    """One stretch of time in which a revision had samples. A revision that comes back has another."""

    revision: str
    first: int
    last: int
    samples: int
    is_labelled: bool = True  # otherwise its samples name no revision, and only a deploy record tells


def rollouts(files: ServiceFiles, bin_seconds: int, end: int) -> list[Rollout]:
    """Return the roll-outs that began before `end`, oldest first. A pause ends one if another revision ran in it."""
    catalog = Catalog.of(files, 0, end)
    totals = catalog.rows(catalog.parts(0, end)).sort_by("first")
    columns = totals["revision"].to_pylist(), *(seconds(totals[name]).tolist() for name in ("first", "last"))
    found: list[Rollout] = []
    latest: dict[str, int] = {}  # each revision's index into `found`
    for revision, first, last, samples in zip(*columns, totals["samples"].to_pylist(), strict=True):
        if not revision or first >= end:
            continue
        earlier, last = found[latest[revision]] if revision in latest else None, min(last, end - 1)
        is_back = earlier and first - earlier.last > max(_PAUSE * bin_seconds, MINUTE)
        if not earlier or (is_back and any(found[at].last > earlier.last + MINUTE for at in latest.values())):
            latest[revision] = len(found)
            found.append(Rollout(revision, first, last, samples))
        else:
            found[latest[revision]] = replace(earlier, last=max(earlier.last, last), samples=earlier.samples + samples)
    return found
