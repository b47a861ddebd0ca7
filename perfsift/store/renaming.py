"""Rewrites the parts of format 1: as prefix trees, with normal names. The caller holds the lock for compacting."""

from collections.abc import Iterable

from perfsift.store.catalog import Catalog, Part, publish
from perfsift.store.compaction import settle
from perfsift.store.layout import PART_KINDS, ServiceFiles
from perfsift.store.merging import merge_parts
from perfsift.store.stack_files import StackFile

_PARTS_AT_ONCE = 16  # that are there twice, which bounds the free space that is needed


def rename_all(files: ServiceFiles) -> None:
    """For when nobody else reads: what is replaced is deleted at once, and not an hour later."""
    parts = Catalog.of(files).parts()
    for start in range(0, len(parts), _PARTS_AT_ONCE):
        for part in rename(files, parts[start : start + _PARTS_AT_ONCE]):
            for kind in PART_KINDS:
                (files.retired / kind).delete(part.name)


def rename(files: ServiceFiles, parts: Iterable[Part]) -> list[Part]:
    """Replaces each part of format 1, as a compaction would, and returns those. Their digests stay."""
    replaced = []
    for part in parts:
        if StackFile.of(files, part.name).is_spelled_out:
            publish(files, merge_parts(files, [part], rename=files.normal_frame), replaces=[part])
            replaced.append(part)
    if replaced:
        settle(files)
    return replaced
