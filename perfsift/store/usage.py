"""How large the store is, and how fast it grows. Compaction keeps a reading of its size for each hour."""

import json
from contextlib import suppress

from perfsift.core.errors import StoreError
from perfsift.core.units import DAY, HOUR
from perfsift.store.samples import Store

READINGS = "sizes.json"
_KEPT = 8 * DAY  # several windows of parts, so that one which was just pruned does not pass for a trend

Reading = tuple[int, int]  # a time and bytes


def note_size(store: Store, now: int) -> None:
    readings = [reading for reading in _readings(store) if now - _KEPT <= reading[0] <= now]
    if not readings or now - readings[-1][0] >= HOUR:
        with suppress(StoreError):  # the disk may be full
            store.folder.write_text(READINGS, json.dumps([*readings, (now, _measure(store))]))


def size_and_growth(store: Store, now: int, may_measure: bool) -> tuple[int, float] | None:
    """Returns the bytes, and the bytes added in a day. None if there is no recent reading, and none may be taken."""
    readings = [reading for reading in _readings(store) if reading[0] <= now]
    if may_measure and (not readings or now - readings[-1][0] > 2 * HOUR):
        readings.append((now, _measure(store)))
    if not readings or now - readings[-1][0] > 2 * DAY:
        return None
    (then, earlier), (latest, size) = readings[0], readings[-1]
    if latest - then < DAY:  # so far, the mean since the first sample
        extents = (store.extent(name, store.main_type(name)) for name in store.service_folders())
        then, earlier = min((extent[0] for extent in extents if extent), default=0), 0
    return size, (size - earlier) * DAY / max(latest - then, HOUR)


def _measure(store: Store) -> int:
    """Without what is there only for a moment."""
    return sum(size for path, size in store.folder.sizes(["inbox"]).items() if "/retired/" not in path)


def _readings(store: Store) -> list[Reading]:
    try:
        return [(int(time), int(size)) for time, size in json.loads(store.folder.read_text(READINGS) or "[]")]
    except (ValueError, TypeError, OverflowError):  # they begin again
        return []
