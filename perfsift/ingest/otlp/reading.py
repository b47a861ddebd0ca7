"""OpenTelemetry's profiles, as protobuf or JSON: a request's body, or what the collector's file exporter wrote."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import DecodeError

from perfsift.core.batches import all_shortened
from perfsift.core.errors import InputError
from perfsift.core.frames import UNKNOWN, join_frame
from perfsift.core.measure import ProfileType
from perfsift.core.model import NO_LINE, Profile, Stack
from perfsift.core.source import OtherTypeError, Source
from perfsift.ingest.json_file import has_keys
from perfsift.ingest.lines import takes_lines
from perfsift.ingest.otlp import ProfilesData
from perfsift.ingest.otlp.resources import labels_of, revision_of, service_of
from perfsift.ingest.pprof import message_classes
from perfsift.ingest.rows import LETTERS_OF_A_FRAME, Place, Rows, Series
from perfsift.ingest.sample_types import TIMES, Columns, columns_by_type, is_sampled
from perfsift.ingest.tally import LONGEST_PERIOD_NS, period_of

_OLDER_JSON = re.compile(r'"(?:sample|locationsLength|locations_length)"\s*:')
_A_YEAR_NS = 365 * 86400 * 10**9  # up to 1.7, the time stood where the duration now does
_SPACE = re.compile(r"\s*")

# pprof starts with the same tag, but its first message holds numbers, and OpenTelemetry's holds messages.
_Outline = message_classes(
    "outline",
    {
        "Data": [(1, "resources", "Resource*")],
        "Resource": [(2, "scopes", "Scope*")],
        "Scope": [(2, "profiles", "bytes*")],
    },
)["Data"]


@dataclass(frozen=True)
class OtlpReader:
    description: str = "OpenTelemetry's profiles"
    skipped: list[tuple[str, str]] | None = field(default=None, compare=False)  # gets each service and the reason

    def recognises(self, source: Source) -> bool:
        if source.data[:1] in (b"\x0a", b"\x12"):
            try:
                return any(
                    scope.profiles for part in _Outline.FromString(source.data).resources for scope in part.scopes
                )
            except DecodeError:
                pass
        return _is_json(source.data) and has_keys(source, "resourceProfiles", "resource_profiles")

    def read(self, source: Source) -> list[Profile]:
        rows, stamps, skipped = Rows(source), set[int](), list[tuple[str, OtherTypeError]]()
        for message in _messages(source):
            try:
                skipped += _add(message, rows, source)
            except LookupError:
                cause = "it refers to an entry that its dictionary does not hold"
                raise InputError(cause, "Send version 1.10 of the protocol, or a later one.", source.name) from None
            stamps.update(profile.time_unix_nano for profile in _profiles(message))
        profiles = rows.profiles(stamp=str(sorted(stamps)))
        if self.skipped is not None:
            self.skipped.extend((service, f"{error.cause}. {error.remedy}") for service, error in skipped)
        elif skipped and not profiles:
            raise skipped[0][1]
        return profiles


def _is_json(data: bytes) -> bool:
    return bool(re.match(rb'[\s\0\xef\xbb\xbf\xfe\xff]*\{[\s\0]*["}]', data[:4096]))


def _profiles(message: Any) -> Iterator[Any]:
    return (
        profile for part in message.resource_profiles for scope in part.scope_profiles for profile in scope.profiles
    )


def _messages(source: Source) -> Iterator[Any]:
    """Yields the one message of protobuf, or each document of JSON."""
    try:
        if not _is_json(source.data):
            yield _current(ProfilesData.FromString(source.data), source)
            return
        if _OLDER_JSON.search(text := source.text()):
            raise _older(source)
        at = 0
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = json.JSONDecoder().raw_decode(text, at)
            yield _current(json_format.ParseDict(document, ProfilesData(), ignore_unknown_fields=True), source)
    except (DecodeError, json_format.ParseError, ValueError, TypeError, RecursionError):
        cause = "these are not OpenTelemetry's profiles of version 1.10 or later, or they are cut short"
        raise InputError(cause, "Upgrade the profiler or the collector, or send them again.", source.name) from None


def _current(message: Any, source: Source) -> Any:
    """Returns the message, unless it has the layout of an older version, which would parse but mean something else."""
    for profile in _profiles(message):
        is_older = profile.samples and (not message.dictionary.stack_table or profile.duration_nano > _A_YEAR_NS)
        if is_older or any(
            sample.older_attribute_indices or not (sample.values or sample.timestamps_unix_nano)
            for sample in profile.samples
        ):
            raise _older(source)
    return message


def _older(source: Source) -> InputError:
    cause = "these profiles follow a version of OpenTelemetry's protocol before 1.10, whose fields mean something else"
    return InputError(cause, "Upgrade the profiler or the collector that sends them.", source.name)


def _add(message: Any, rows: Rows, source: Source) -> Iterator[tuple[str, OtherTypeError]]:
    """Adds the samples to the rows, and yields each profile of a type that is not stored."""
    dictionary = _Dictionary(message.dictionary, rows)
    for part in message.resource_profiles:
        attributes = dictionary.attributes(part.resource.attributes)
        sender = Series("cpu", None, service_of(attributes), revision_of(attributes), labels_of(attributes))
        for scope in part.scope_profiles:
            chosen: dict[tuple[ProfileType, int], list[tuple[Any, Columns]]] = {}
            for profile in scope.profiles:
                try:
                    types = columns_by_type(
                        [dictionary.named(profile.sample_type)], dictionary.named(profile.period_type), source
                    )
                except OtherTypeError as error:
                    yield sender.service, error
                    continue
                for type, columns in types.items():
                    chosen.setdefault((type, profile.time_unix_nano), []).append((profile, columns))
            for (type, _), alike in chosen.items():
                # What was converted from pprof has a profile for each column: the same samples as counts and as time.
                counted = [(profile, columns) for profile, columns in alike if columns.samples is not None]
                for profile, columns in counted or alike:
                    _add_samples(profile, columns, sender._replace(type=type), dictionary, rows)


def _add_samples(profile: Any, columns: Columns, series: Series, dictionary: "_Dictionary", rows: Rows) -> None:
    scale, samples = columns.scale, list(profile.samples)
    if is_sampled(series.type):
        stated = profile.period * TIMES.get(dictionary.named(profile.period_type)[1], 0)
        period = stated if 1 < stated <= LONGEST_PERIOD_NS else None
        if columns.samples is None:
            period = period or period_of(
                np.array([value for sample in samples for value in sample.values]) * float(scale)
            )
            scale /= period
        series = series._replace(period_ns=period)
    for sample in samples:
        place = dictionary.place(sample.stack_index, tuple(sample.attribute_indices))
        times, values = sample.timestamps_unix_nano, [value * scale for value in sample.values]
        if not values or len(values) == len(times):
            for time, value in zip(times, values or [1] * len(times), strict=True):
                rows.add(series, place, time // 10**9, value)
        else:
            rows.add(series, place, (times[0] if times else profile.time_unix_nano) // 10**9, sum(values))


class _Dictionary:
    """The tables that all profiles of a message share. A position that is not in one raises `LookupError`."""

    def __init__(self, tables: Any, rows: Rows) -> None:
        self._tables, self._rows = tables, rows
        self._strings = dict(enumerate(all_shortened(list(tables.string_table) or [""])))
        self.place, self._frames = cache(self._place), cache(self._location)

    def named(self, value_type: Any) -> tuple[str, str]:
        return self._strings[value_type.type_strindex], self._strings[value_type.unit_strindex]

    def attributes(self, pairs: Sequence[Any]) -> dict[str, str]:
        """Returns the text of each, which is empty for a number."""
        self._rows.reserve(len(pairs))
        return {
            getattr(pair, "key", "") or self._strings[pair.key_strindex]: pair.value.string_value
            or self._strings[pair.value.string_value_strindex]
            or "true" * pair.value.bool_value
            for pair in pairs
        }

    def _place(self, stack: int, attributes: tuple[int, ...]) -> Place:
        locations = _entry(self._tables.stack_table, stack).location_indices
        self._rows.reserve(len(locations))
        frames = list(map(self._frames, locations[::-1]))
        self._rows.reserve(sum(map(len, frames)) - len(frames))  # before a stack is built from shared parts
        labels = labels_of(self.attributes([_entry(self._tables.attribute_table, at) for at in attributes]))
        line = next(filter(None, map(self._line, locations)), NO_LINE)
        return self._rows.place(tuple(chain.from_iterable(frames)), labels)._replace(line=line)

    def _line(self, at: int) -> tuple[str, int] | None:
        lines = _entry(self._tables.location_table, at).lines
        if lines and lines[0].line and takes_lines(frame := self._frames(at)[-1]):
            return frame, lines[0].line
        return None

    def _location(self, at: int) -> Stack:
        """The caller comes before the functions that were inlined into it."""
        location, strings, frames = _entry(self._tables.location_table, at), self._strings, []
        mapping = (
            location.mapping_index and _entry(self._tables.mapping_table, location.mapping_index).filename_strindex
        )
        library = strings[mapping].rpartition("/")[2]
        for line in reversed(location.lines):
            function = _entry(self._tables.function_table, line.function_index)
            name = strings[function.name_strindex] or strings[function.system_name_strindex] or UNKNOWN
            frames.append(join_frame(name, strings[function.filename_strindex] or library))
            self._rows.reserve(len(frames[-1]) // LETTERS_OF_A_FRAME)
        return tuple(frames) or (join_frame(UNKNOWN, library),)


def _entry(table: Any, at: int) -> Any:
    if at < 0:
        raise IndexError(at)
    return table[at]
