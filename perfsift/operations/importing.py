"""Copies a span of history from Pyroscope or Parca into the store, a bin at a time, and notes how far it has come."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

from perfsift.config import Config
from perfsift.core.batches import LONGEST_TEXT
from perfsift.core.compression import inflate
from perfsift.core.errors import StoreError
from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile
from perfsift.core.source import OtherTypeError, Source
from perfsift.core.units import DAY, format_time
from perfsift.ingest.pprof.reading import PprofReader
from perfsift.ingest.profile_servers import Offered, ProfileServer, narrowed
from perfsift.ingest.readers import at_time, canonical_profiles, in_own_units
from perfsift.ingest.sample_types import columns_by_type, is_sampled
from perfsift.scan.runner import Plan, plan_scans
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.folders import Folder

_BINS_AT_ONCE = 12  # in one write, and so the most that a break loses
_LONGEST_QUERY = DAY // 2  # Pyroscope refuses more than a day
_REQUESTS_AT_ONCE = 4

Span = tuple[int, int]


@dataclass
class Progress:
    """It is kept beside the samples."""

    spans: list[Span] = field(default_factory=list)  # that are done, in order and apart
    unscanned: int | None = None  # the start of the earliest that no scan has seen

    def missing(self, start: int, end: int) -> Iterator[Span]:
        for first, last in [*self.spans, (end, end)]:
            if start < min(first, end):
                yield start, min(first, end)
            start = max(start, last)

    def add(self, span: Span) -> None:
        touching = [other for other in self.spans if other[0] <= span[1] and span[0] <= other[1]]
        joined = min(first for first, _ in [span, *touching]), max(last for _, last in [span, *touching])
        self.spans = sorted([joined, *(other for other in self.spans if other not in touching)])


@dataclass(frozen=True)
class Import:
    config: Config
    server: ProfileServer
    selector: str
    service: str
    type: ProfileType
    revision_keys: Sequence[str]  # the labels that may hold the revision, the preferred one first

    @property
    def width(self) -> int:
        return self.config.service(self.service).bin

    @cached_property
    def store(self) -> Store:
        return Store.of(self.config)

    @cached_property
    def progress(self) -> Progress:
        """Read it only with the lock held."""
        try:
            stored = json.loads(self._folder.read_text(self._key) or "{}")
            return Progress([(first, last) for first, last in stored.get("spans", ())], stored.get("unscanned"))
        except (ValueError, TypeError, AttributeError):
            remedy = "Delete it. What was imported is then fetched again, and counts once if it has not changed."
            raise StoreError("the record of an import is damaged", remedy, f"{self._folder}/{self._key}") from None

    def spans(self, start: int, end: int) -> list[Span]:
        """Returns the steps that are still to do, in order. Each is of whole bins, and none goes beyond `end`."""
        stride = max(min(_BINS_AT_ONCE, _LONGEST_QUERY // self.width), 1) * self.width
        missing = self.progress.missing(start - start % self.width, end - end % self.width)
        return [(at, min(at + stride, last)) for first, last in missing for at in range(first, last, stride)]

    def run(self, span: Span) -> int:
        """Stores a span, notes it as done, and returns its amount. If the note is lost, the store knows the repeat."""
        offered = [(kind, _type_of(kind)) for kind in self.server.types(*span)]
        sources = self._sources([kind for kind, type in offered if type == self.type], span)
        queries = [
            (*source, at, min(at + self.width, span[1])) for source in sources for at in range(*span, self.width)
        ]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            profiles = [profile for read in pool.map(lambda query: self._read(*query), queries) for profile in read]
        amount = self.store.write(self.service, profiles, self.width).samples
        if profiles:  # an empty span is asked for again, in case the server lacked it only for now
            self.progress.add(span)
            self.progress.unscanned = min(span[0], self.progress.unscanned or span[0])
            self.save()
        return amount

    def other_types(self, span: Span) -> list[ProfileType]:
        """Returns the types that the server does have for the selector."""
        offered = [(kind, type) for kind in self.server.types(*span) if (type := _type_of(kind))]
        return list(dict.fromkeys(type for kind, type in offered if self.server.series(kind, self.selector, [], *span)))

    def scans(self, end: int, is_history: bool) -> Plan:
        """Returns the scans of what is new: a replay of history, or else each scan whose turn has come."""
        if self.progress.unscanned is None:
            return {self.service: []}
        end = min(end, self.progress.spans[-1][1])
        if is_history:
            return plan_scans(self.config, end, min(self.progress.unscanned, end), [self.service])
        last = {run.scan: run.as_of for run in State.of(self.config).scans.latest() if run.service == self.service}
        turns = [
            (time, scan)
            for scan in self.config.service(self.service).scans
            for time in range(last.get(scan.name, end - scan.every) + scan.every, end + 1, scan.every)
        ]
        return {self.service: sorted(turns, key=lambda turn: turn[0])}

    def save(self) -> None:
        self.store.create()
        self._folder.write_text(self._key, json.dumps(asdict(self.progress)))

    def _sources(self, kinds: Sequence[Offered], span: Span) -> list[tuple[Offered, str, str | None]]:
        """Returns the type, the selector and the revision of each part of the service that has samples."""
        sources, keys = [], list(self.revision_keys)
        # Samples are offered both as counts and as time, and only the time tells their rate. Other amounts add up.
        for kind in sorted(kinds, key=lambda kind: (kind.sample_type[1] == "count", kind.id)):
            series = self.server.series(kind, self.selector, keys, *span)
            for values in sorted({tuple(labels.get(key, "") for key in keys) for labels in series}):
                revision = next((value[:LONGEST_TEXT] for value in values if value not in ("", "HEAD")), None)
                sources.append((kind, narrowed(self.selector, dict(zip(keys, values, strict=True))), revision))
            if sources and is_sampled(self.type):
                break
        return sources

    def _read(self, kind: Offered, selector: str, revision: str | None, start: int, end: int) -> list[Profile]:
        name = f"{self.server.endpoint.product}'s profile of {format_time(start)}"
        if not (data := inflate(self.server.merged(kind, selector, start, end), name)):
            return []
        source = Source(name, data, start, type=self.type, is_interval=True)
        profiles = canonical_profiles(PprofReader().read(source), source, self.config.service(self.service).roots)
        return [
            replace(at_time(profile, start), revision=revision, origin=f"{self._key} {kind.id} {selector}")
            for profile in in_own_units([replace(profile, counted=True) for profile in profiles], source)
            if profile.type == self.type
        ]

    @property
    def _folder(self) -> Folder:
        return self.store.folder / "imports" / self.service

    @cached_property
    def _key(self) -> str:
        """Without the address, as one server may be reached in several ways."""
        what = [
            self.server.endpoint.product,
            self.server.endpoint.headers.get("X-Scope-OrgID"),
            self.selector,
            self.type,
        ]
        return hashlib.blake2b(json.dumps(what).encode(), digest_size=8).hexdigest()


def _type_of(kind: Offered) -> ProfileType | None:
    with suppress(OtherTypeError):
        type = next(iter(columns_by_type([kind.sample_type], kind.period_type, Source("", b"", 0))))
        return type if kind.is_interval or type == "heap" else None
    return None
