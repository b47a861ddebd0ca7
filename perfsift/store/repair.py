"""Deals with damaged files, and with what killed processes left. The caller holds the locks to compact and to write."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.units import END_OF_TIME, format_time
from perfsift.store.catalog import Catalog, Part, parts_in, publish
from perfsift.store.compaction import settle
from perfsift.store.digests import stored_seconds
from perfsift.store.folders import SUFFIX, UnreadableFileError
from perfsift.store.layout import PART_KINDS, SCHEMAS, Kind, ServiceFiles, names_between, times_in
from perfsift.store.parts import NewPart, read_samples, summed_totals, totals_of
from perfsift.store.rebuilding import samples_from_stacks
from perfsift.store.repeats import has_repeats
from perfsift.store.series import series_tables
from perfsift.store.stack_files import StackFile, joined
from perfsift.store.stand_ins import digests_of, superseded, write_stand_in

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
    elif kind == "samples" and _is_sound(files, "stacks", name):
        part, samples = parts[0], samples_from_stacks(files, parts[0])
        (files.folder / kind).move(name, files.damaged / "rebuilt")
        NewPart(files, name, part.bin_seconds, part.period_ns, part.thinned).write_samples([samples])
        outcome = "it is made again from the stacks, without labels and seconds"
    elif kind == "stacks" and _is_sound(files, "samples", name) and _is_sound(files, "series", name):
        publish(files, write_stand_in(files, parts[0]), replaces=parts)
        _set_part_aside(files, name)
        settle(files)
        outcome = f"charts are still exact, but for scans and comparisons {_loss(files, name)}"
    else:
        _set_part_aside(files, name)
        settle(files, parts)
        outcome = _loss(files, name)
    log.warning("%s is damaged or missing: %s", error.place, outcome)
    return True


def _is_sound(files: ServiceFiles, kind: Kind, name: str) -> bool:
    return not files.is_damaged(kind, name) or bool((files.folder / kind).mend(name))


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
    span, others = np.array([[part.first, part.last]]), set(parts).difference(_stand_ins_for(files, part, parts))
    return not has_repeats(*(stored_seconds(files, side, span, part.time_assumed) for side in ([part], others)))


def _stand_ins_for(files: ServiceFiles, part: Part, parts: list[Part]) -> list[Part]:
    if part.is_stand_in or not any(other.is_stand_in for other in parts):
        return []
    return superseded(files, parts, digests_of(files, part))


def recover_orphans(files: ServiceFiles) -> None:
    """Publish each orphaned part that is whole and has only new samples, and retire the others.

    So a lost file of totals loses no samples, and a part can be put back from a backup.
    """
    names, uncommitted, found = orphans(files), uncommitted_totals(files), []
    files.commit()  # had the lease been lost before that listing, these could be another writer's
    for name in uncommitted:
        files.retire("totals", name)
    for name in set(names).intersection(files.names("samples")):  # that file is written last, and retired first
        if not (_is_sound(files, "samples", name) and _is_sound(files, "stacks", name)):
            _set_part_aside(files, name)
            log.warning("a file is damaged or missing: %s", _loss(files, name))
        else:
            found.append(_counted(files, name))
    parts = Catalog.of(files).parts()
    # A merged part before those that it was made of.
    for totals in sorted(found, key=lambda totals: -pc.sum(totals["samples"]).as_py()):
        [part] = parts_in(totals)
        if _is_new(files, part, parts):
            publish(files, totals, replaces=(stand_ins := _stand_ins_for(files, part, parts)))
            parts = [other for other in (*parts, part) if other not in stand_ins]
    for name in set(names).difference(part.name for part in parts):
        for kind in PART_KINDS:
            files.retire(kind, name)
