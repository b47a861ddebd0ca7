"""Deals with damaged files, and with what killed processes left. The caller holds the locks to compact and to write."""

import logging
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.units import END_OF_TIME, format_time
from perfsift.store.catalog import Catalog, Part, parts_in, publish
from perfsift.store.compaction import settle
from perfsift.store.digests import stored_seconds
from perfsift.store.folders import SUFFIX, UnreadableFileError
from perfsift.store.layout import PART_KINDS, SCHEMAS, ServiceFiles, hashes, names_between, seconds, times_in
from perfsift.store.parts import NewPart, no_lines, read_samples, source_ids, summed_totals, totals_of
from perfsift.store.repeats import has_repeats
from perfsift.store.series import series_tables
from perfsift.store.sparse import SparseRows
from perfsift.store.stack_files import StackFile, joined

log = logging.getLogger(__name__)


def set_aside(files: ServiceFiles, error: UnreadableFileError) -> bool:
    """Move the file that `error` names to `damaged/`, and rebuild it if possible. Return whether to try again."""
    name = error.place.removesuffix(SUFFIX).rpartition("/")[2]
    kind = next((kind for kind in SCHEMAS if (files.folder / kind).place(name) == error.place), None)
    if kind and (files.folder / kind).mend(name):
        log.warning("%s is damaged: it is mended by its parity, and nothing is lost", error.place)
        return True
    if kind is None or not files.is_damaged(kind, name):
        return False
    if kind == "totals":
        files.commit(remove=[name])
        (files.folder / kind).move(name, files.damaged / kind)
        recover_orphans(files)
        outcome = "it is set aside, and made again from the samples"
    elif not (parts := [part for part in Catalog.of(files).parts() if part.name == name]):
        return True  # another process has seen to it
    elif kind == "series" and not parts[0].is_pruned:
        binned, _ = joined([StackFile.of(files, name)], parts[0].bin_seconds)
        (files.folder / kind).move(name, files.damaged / kind)
        NewPart(files, name, parts[0].bin_seconds, parts[0].period_ns).write_series(series_tables(binned))
        outcome = "it is set aside, and made again from the stacks"
    elif kind == "samples" and not files.is_damaged("stacks", name):
        (files.folder / kind).move(name, files.damaged / "rebuilt")
        part = parts[0]
        NewPart(files, name, part.bin_seconds, part.period_ns, part.thinned).write_samples([_from_stacks(files, part)])
        outcome = "it is made again from the stacks, without labels and seconds; do not send its data again"
    else:
        _set_part_aside(files, name)
        settle(files, parts)
        outcome = _loss(files, name)
    log.warning("%s is damaged or missing: %s", error.place, outcome)
    return True


def _from_stacks(files: ServiceFiles, part: Part) -> pa.Table:
    """Return samples with a row for each bin. One that has several revisions gets none, as it cannot be divided."""
    sums = [("first", "min"), ("revision", "distinct", pc.CountOptions("all")), ("time_assumed", "any")]
    bins = Catalog.of(files).rows([part]).group_by("time", use_threads=False).aggregate(sums).sort_by("time")
    revisions = [seen[0] if len(seen) == 1 else None for seen in bins["revision_distinct"].to_pylist()]
    times = seconds(bins["time"])
    by_stack = SparseRows.stacked(list(StackFile.of(files, part.name).counts(int(times[0]), part.bin_seconds)))
    rows = np.searchsorted(times, times[0] + part.bin_seconds * by_stack.columns.astype(np.int64))
    matrix = SparseRows.summed(rows, by_stack.spread(np.arange(len(by_stack))), by_stack.counts, len(times))
    # With digests of its own, a copy that a killed compaction leaves is still known for one.
    digests = hashes(f"{part.name} {time}" for time in times.tolist())
    one_each = partial(pa.ListArray.from_arrays, np.arange(len(times) + 1))
    return pa.table(
        {
            "time": bins["first_min"],
            "source_id": source_ids((revision, {}) for revision in revisions),
            "revision": pa.array(revisions, pa.string()),
            "labels": pa.array([[]] * len(times), SCHEMAS["samples"].field("labels").type),
            "samples": matrix.row_sums(),
            "stacks": matrix.lists(matrix.columns),
            "counts": matrix.lists(matrix.counts),
            "lines": no_lines(len(times)),
            "digests": one_each(digests),
            "senders": one_each(np.zeros_like(digests)),
            "time_assumed": bins["time_assumed_any"],
        }
    )


def losses(files: ServiceFiles, start: int, end: int) -> list[str]:
    """Return a note for each part of a span that is unreadable because it was set aside."""
    names = {name for kind in ("samples", "stacks") for name in names_between(files.damaged / kind, start, end)}
    return [f"after damage to a file, {_loss(files, name)}" for name in sorted(names)]


def _loss(files: ServiceFiles, name: str) -> str:
    first, last = map(format_time, times_in(name))
    return f"samples from {first} to {last} are left out; they are in {files.damaged}/*/{name}{SUFFIX}"


def _set_part_aside(files: ServiceFiles, name: str) -> None:
    for kind in PART_KINDS:
        (files.folder / kind).move(name, files.damaged / kind)


def orphans(files: ServiceFiles) -> list[str]:
    """Return the parts that no file of totals names, such as those of a killed writer."""
    names = {name for kind in PART_KINDS for name in files.names(kind)}
    return sorted(names.difference(part.name for file in Catalog.of(files).totals.values() for part in file.parts))


def uncommitted_totals(files: ServiceFiles) -> set[str]:
    """Return the files of totals that a bucket's manifest lacks, such as those of a writer that lost its lease."""
    return set(names_between(files.folder / "totals", 0, END_OF_TIME)).difference(files.names("totals"))


def unlisted_parts(files: ServiceFiles) -> list[str]:
    """Return the orphans that have samples which no other part has."""
    whole, parts = set(orphans(files)).intersection(files.names("samples")), Catalog.of(files).parts()
    return [name for name in sorted(whole) if _is_new(files, parts_in(_counted(files, name))[0], parts)]


def _counted(files: ServiceFiles, name: str) -> pa.Table:
    return summed_totals(pa.concat_tables(totals_of(table, name) for table in read_samples(files, name)))


def _is_new(files: ServiceFiles, part: Part, parts: list[Part]) -> bool:
    span = np.array([[part.first, part.last]])
    return not has_repeats(*(stored_seconds(files, side, span, part.time_assumed) for side in ([part], parts)))


def recover_orphans(files: ServiceFiles) -> None:
    """Publish each orphaned part that is whole and has only new samples, and retire the others.

    So a lost file of totals loses no samples, and a part can be put back from a backup.
    """
    names, uncommitted, found = orphans(files), uncommitted_totals(files), []
    files.commit()  # had the lease been lost before that listing, these could be another writer's
    for name in uncommitted:
        files.retire("totals", name)
    for name in set(names).intersection(files.names("samples")):  # that file is written last, and retired first
        if any(files.is_damaged(kind, name) and not (files.folder / kind).mend(name) for kind in ("samples", "stacks")):
            _set_part_aside(files, name)
            log.warning("a file is damaged or missing: %s", _loss(files, name))
        else:
            found.append(_counted(files, name))
    parts = Catalog.of(files).parts()
    # A merged part before those that it was made of.
    for totals in sorted(found, key=lambda totals: -pc.sum(totals["samples"]).as_py()):
        [part] = parts_in(totals)
        if _is_new(files, part, parts):
            publish(files, totals)
            parts.append(part)
    for name in set(names).difference(part.name for part in parts):
        for kind in PART_KINDS:
            files.retire(kind, name)
