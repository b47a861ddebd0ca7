"""The deploys that the samples' revision labels show."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

import pyarrow as pa

from perfsift.core.model import Deploy
from perfsift.core.units import HOUR
from perfsift.store.catalog import Catalog
from perfsift.store.layout import ServiceFiles, seconds

_STRAY = 0.01  # of a bin's samples; and of the usual bin's, for a bin that has only strays
_LEAST_LABELLED = 0.05
_TAKEOVER = 2  # times the samples of the revision that led so far, so that an even split is no series of deploys
_GONE_BINS = 3
_QUICK_BINS = 6
_LONGEST_ROLLOUT = 12 * HOUR

# By default DuckDB downloads the extensions that a query needs.
_OFFLINE = {"autoinstall_known_extensions": "false", "autoload_known_extensions": "false", "threads": "1"}
# Each revision's share of each bin. Most bins have the same single revision as those around them, and are left out.
_SHARES = """
    WITH seen AS (
        SELECT coalesce(revision, '') AS revision, second // $width AS bin, min(second) AS first, sum(samples) AS n
        FROM totals GROUP BY ALL
    ), sized AS (
        SELECT bin, sum(n)::DOUBLE AS total, coalesce(sum(n) FILTER (revision != ''), 0)::DOUBLE AS labelled,
            CASE WHEN count(*) = 1 THEN min(revision) END AS sole
        FROM seen GROUP BY bin
    ), usual AS (
        SELECT *, median(total) OVER (ORDER BY bin ROWS BETWEEN 6 PRECEDING AND 6 FOLLOWING) AS usual FROM sized
    ), placed AS (
        SELECT *, row_number() OVER by_time AS place, labelled >= $least_labelled * total AS is_labelled,
            sole = lag(sole, 1) OVER by_time AND sole = lag(sole, 2) OVER by_time AND sole = lag(sole, 3) OVER by_time
                AS is_repeat
        FROM usual WHERE total >= $stray * usual WINDOW by_time AS (ORDER BY bin)
    )
    SELECT place, first, revision, n / CASE WHEN is_labelled THEN labelled ELSE total END
    FROM seen JOIN placed USING (bin)
    WHERE is_labelled = (revision != '') AND is_repeat IS NOT TRUE ORDER BY place, first, revision
"""

_Row = tuple[int, int, str, float]  # a bin's place among those with samples, a time, a revision and its share


def deploys(files: ServiceFiles, width: int) -> list[Deploy]:
    """When a revision began to run, when it took over, and when it was withdrawn. A few samples are no deploy.

    The revision is empty where the labels stop.
    """
    catalog = Catalog.of(files)
    rows = catalog.rows(catalog.parts())
    if rows["revision"].null_count == len(rows):
        return []
    import duckdb

    totals = pa.table({"revision": rows["revision"], "second": seconds(rows["first"]), "samples": rows["samples"]})
    with duckdb.connect(config=dict(_OFFLINE)) as connection:
        connection.register("totals", totals)
        given = {"width": width, "stray": _STRAY, "least_labelled": _LEAST_LABELLED}
        shares = connection.execute(_SHARES, given).fetchall()
    fleet = _Fleet()
    for place, bin_rows in groupby(shares, key=lambda row: row[0]):
        fleet.see(place, list(bin_rows))
    found = sorted(fleet.deploys, key=lambda deploy: deploy.time)
    return found[1:] if found and not found[0].revision else found


@dataclass
class _Spell:
    """A stretch of time in which a revision has samples."""

    shares: dict[int, float] = field(default_factory=dict)  # by place
    last: int = 0  # its last place
    gone: int | None = None  # the time of the first bin after that
    counts: bool = False  # it is more than strays
    canary: tuple[int, int] | None = None  # the place at which it appeared, and that deploy's index


class _Fleet:
    """Follows which revision leads, bin by bin."""

    def __init__(self) -> None:
        self.deploys: list[Deploy] = []
        self._leader: str | None = None
        self._spells: dict[str, _Spell] = {}

    def see(self, place: int, rows: list[_Row]) -> None:
        shares = {revision: share for _, _, revision, share in rows}
        for _, time, revision, share in rows:
            spell = self._spells.setdefault(revision, _Spell())
            spell.shares[place], spell.last, spell.gone = share, place, None
            if share >= _STRAY and not spell.counts:
                spell.counts = True
                if self._leader is not None and revision != self._leader:
                    spell.canary = place, len(self.deploys)
                    self.deploys.append(Deploy(time, revision, self._leader, "canary"))
        _, time, largest, share = max(rows, key=lambda row: row[3])
        if largest != self._leader and (self._leader is None or share > _TAKEOVER * shares.get(self._leader, 0)):
            self._take_over(place, time, largest)
        self.deploys += list(self._withdrawals(place, rows[0][1]))

    def _take_over(self, place: int, time: int, revision: str) -> None:
        """It is a deploy of its own, unless it only completes the roll-out that began when the revision appeared."""
        spell, deploy = self._spells[revision], Deploy(time, revision, self._leader or "")
        if spell.canary and (first := self.deploys[spell.canary[1]]).replaces == self._leader:
            is_steady = spell.shares.get(place - _GONE_BINS, 0) > spell.shares[place] / 2
            if place - spell.canary[0] <= _QUICK_BINS or (is_steady and time - first.time <= _LONGEST_ROLLOUT):
                deploy = self.deploys[spell.canary[1]] = replace(first, kind="full")
        if not spell.canary or self.deploys[spell.canary[1]] is not deploy:
            self.deploys.append(deploy)
        self._leader, spell.canary = revision, None

    def _withdrawals(self, place: int, time: int) -> Iterator[Deploy]:
        for revision, spell in list(self._spells.items()):
            if spell.last < place:
                spell.gone = spell.gone or time
            if spell.gone and place - spell.last >= _GONE_BINS:
                del self._spells[revision]
                # One that gave way to a later revision may well live on in that.
                later = (
                    [deploy for deploy in self.deploys[spell.canary[1] + 1 :] if deploy.kind != "withdrawal"]
                    if spell.canary
                    else []
                )
                if spell.canary and not later and self._leader:
                    yield Deploy(spell.gone, self._leader, revision, "withdrawal")
