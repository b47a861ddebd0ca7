"""pprof: the protobuf format of Go, gperftools, Pyroscope, Parca and others."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, repeat
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from perfsift.core.batches import all_shortened
from perfsift.core.errors import InputError
from perfsift.core.frames import UNKNOWN, label_frame
from perfsift.core.model import NO_LINE, Floats, Profile, Stack
from perfsift.core.source import Source, shown
from perfsift.ingest.labels import ENDPOINT_KEYS, Labels, is_wanted, kept_keys
from perfsift.ingest.lines import summed_lines, takes_lines
from perfsift.ingest.pprof import Pprof
from perfsift.ingest.sample_types import TIMES, Columns, columns_by_type, is_sampled
from perfsift.ingest.tally import LONGEST_PERIOD_NS, Tally, joined_frame, nominal, period_of, round_counts
from perfsift.tables.numbers import check_counts
from perfsift.tables.times import EARLIEST_NUMBER, LATEST

_LETTERS_OF_A_FRAME = 32  # take about as much memory as one frame of a stack does on its way to the store
_LONG_NAME = 256
# Go's runtime counts these from the start of the process, and states a duration only if it was asked for a difference.
_GO_HEAP, _GO_LOCKS = ["alloc_objects", "alloc_space", "inuse_objects", "inuse_space"], ["contentions", "delay"]
_BINARY = re.compile(rb"[\x01-\x08]")
_LEGACY = re.compile(  # the words 0, 3, 0 in either width and byte order, or a line of text
    rb"\0{4}\x03\0{7}|\0{7}\x03\0{4}|\0{8}\x03\0{15}|\0{15}\x03\0{8}|--- (?:contention|heapz|threadz)|heap profile: "
)
_FIRST_TAGS = b"\x0a\x12\x1a\x22\x2a\x32\x38\x40\x48\x50\x5a\x60\x68\x70"

log = logging.getLogger(__name__)


class PprofReader:
    description = "pprof"

    def recognises(self, source: Source) -> bool:
        start = source.data[:4096]
        is_text = start.count(0) > len(start) / 4 or not _BINARY.search(start)  # UTF-16 is full of zeros
        return bool(_LEGACY.match(start)) or (start[:1] in _FIRST_TAGS and not is_text)

    def read(self, source: Source) -> list[Profile]:
        if _LEGACY.match(source.data):
            remedy = "Convert it with `pprof -proto PROGRAM FILE > profile.pb.gz`."
            raise InputError("this is pprof's legacy format, which names no functions", remedy, source.name)
        try:
            message = Pprof.FromString(source.data)
        except DecodeError:
            message = Pprof()
        if not message.string_table or not (message.sample_type or not message.sample):
            cause = f"this is not pprof, or it is cut short: it starts with {shown(source.data[:24].decode('latin-1'))}"
            raise InputError(cause, "Give the profiler's own output, whole.", source.name)
        try:
            return _profiles(message, source) if message.sample else []
        except LookupError:
            cause = "this pprof file refers to a string, value, function or location that it does not hold"
            raise InputError(cause, "Write it again.", source.name) from None


def _profiles(message: Any, source: Source) -> list[Profile]:
    strings = dict(enumerate(all_shortened([text.decode(errors="replace") for text in message.string_table])))
    samples = list(message.sample)  # each access to the message makes its objects anew
    sample_types = [(strings[kind.type], strings[kind.unit]) for kind in message.sample_type]
    period_type = strings[message.period_type.type], strings[message.period_type.unit]
    types = columns_by_type(sample_types, period_type, source)
    is_go = not source.is_interval and [name for name, _ in sample_types] in (_GO_HEAP, _GO_LOCKS)
    if is_go and message.duration_nanos and source.type != "heap":
        types.pop("heap", None)  # how the heap changed, and not what it holds
    tally, rows = Tally(source), defaultdict[Labels, list[int]](list)
    frames, endpoint_frame = _frames(message, strings, tally), cache(label_frame)
    # Where no function was inlined, a stack is built in one pass.
    only_frames = (
        {id: stack[0] for id, stack in frames.items()} if max(map(len, frames.values()), default=1) == 1 else None
    )
    places = {at.id: (frames[at.id][-1], line) for at in message.location if at.line and (line := at.line[0].line)}
    places = {id: place for id, place in places.items() if takes_lines(place[0])}
    leaves = []  # the innermost line of each sample
    for row, (sample, labels) in enumerate(zip(samples, _labels(samples, strings), strict=True)):
        locations = sample.location_id[::-1]
        leaves.append(next(filter(None, map(places.get, reversed(locations))), NO_LINE) if places else NO_LINE)
        tally.reserve(len(locations) if only_frames else sum(map(len, map(frames.__getitem__, locations))))
        code = (
            map(only_frames.__getitem__, locations)
            if only_frames
            else chain.from_iterable(map(frames.__getitem__, locations))
        )
        endpoints = [endpoint_frame(key, value) for key, value in labels if key in ENDPOINT_KEYS]
        tally.add(tally.number((*endpoints, *code)), 0)
        rows[labels and tuple(pair for pair in labels if pair[0] not in ENDPOINT_KEYS)].append(row)
    if not any(location.line for location in message.location):
        log.warning("%s: it names no functions. Add them with `pprof -proto PROGRAM FILE`.", source.name)
    time = message.time_nanos // 10**9
    whole = tally.profile(time=time if EARLIEST_NUMBER <= time < LATEST else None)
    profiles = []
    for type, columns in types.items():
        if is_sampled(type):
            values, period_ns = _samples(samples, columns, message.period * TIMES.get(period_type[1], 0), source)
        else:
            values, period_ns = _column(samples, columns.amount) * columns.scale, None
        check_counts(values, lambda _: source.name)
        counts = round_counts(values, whole.stack_index, whole.times)
        profiles += [
            replace(
                whole,
                stack_index=whole.stack_index[labelled],
                times=whole.times[labelled],
                counts=counts[labelled],
                labels=dict(labels),
                period_ns=period_ns,
                stamp=f"{message.time_nanos} {message.duration_nanos}",
                type=type,
                cumulative=is_go and type != "heap" and not message.duration_nanos,
                lines=summed_lines(map(leaves.__getitem__, labelled), counts[labelled].tolist())
                if type == "cpu"
                else {},
            )
            for labels, labelled in rows.items()
        ]
    return profiles


def _column(samples: Sequence[Any], column: int | None) -> Floats:
    return np.array([sample.value[column] for sample in samples], float)


def _samples(samples: Sequence[Any], columns: Columns, stated: int, source: Source) -> tuple[Floats, int | None]:
    """Returns the number of samples in each row, and the period in nanoseconds, given the one that the file states."""
    period = stated if 1 < stated <= LONGEST_PERIOD_NS else None
    if columns.amount is None:
        return _column(samples, columns.samples), period
    spent = _column(samples, columns.amount) * columns.scale
    if columns.samples is None:
        if period == 10**9 and (spent % period).any():  # Pyroscope's answers state this one, whatever it was
            period = None
        period = period or source.period_ns or period_of(spent)
        return spent / period, period
    taken = _column(samples, columns.samples)
    if spent.any():  # Node's client counts idle samples, but gives them no time
        taken = taken * (spent > 0)
    measured = float(spent.sum() / max(taken.sum(), 1))
    if 1 <= measured <= LONGEST_PERIOD_NS and not (period and 0.5 < measured / period < 2):  # some state the wrong unit
        period = int(measured) if measured.is_integer() else nominal(measured)
    if measured > 0 and np.abs(spent / measured - taken).sum() > 0.1 * taken.sum():  # samples differ in their time
        return spent / measured, nominal(min(measured, LONGEST_PERIOD_NS))
    return taken, period


def _frames(message: Any, strings: dict[int, str], tally: Tally) -> dict[int, Stack]:
    """Each location's frames, with the caller before the functions that were inlined into it."""
    libraries = {mapping.id: strings[mapping.filename].rpartition("/")[2] for mapping in message.mapping}
    functions = {
        function.id: (strings[function.name] or strings[function.system_name] or UNKNOWN, strings[function.filename])
        for function in message.function
    }
    if set(functions) == {0} and len(message.function) == len(message.location):  # old .NET clients leave out the ids
        functions = {
            location.id: (strings[function.name] or UNKNOWN, strings[function.filename])
            for location, function in zip(message.location, message.function, strict=True)
        }
    functions[0] = UNKNOWN, ""

    def frame(function: int, location: Any) -> str:
        name, file = functions[function]
        if len(text := joined_frame(name, file or libraries.get(location.mapping_id, ""))) > _LONG_NAME:
            tally.reserve(len(text) // _LETTERS_OF_A_FRAME)  # many locations may share one long name
        return text

    frames: dict[int, Stack] = {}
    for location in message.location:
        if len(lines := location.line) == 1:  # as nearly all have
            frames[location.id] = (frame(lines[0].function_id, location),)
        else:
            named = [line.function_id for line in reversed(lines) if line.function_id]
            frames[location.id] = tuple(frame(function, location) for function in named or [0])
    return frames


def _labels(samples: Sequence[Any], strings: dict[int, str]) -> Iterator[Labels]:
    """Each sample's labels, without those that tell one thread or request from another."""
    keys = {label.key for sample in samples for label in sample.label}
    wanted = {key for key in keys if is_wanted(strings[key])}
    if not wanted:
        return repeat((), len(samples))
    given = [
        tuple(
            sorted(
                {
                    strings[label.key]: strings[label.str]
                    for label in sample.label
                    if label.key in wanted and label.str
                }.items()
            )
        )
        for sample in samples
    ]
    kept = kept_keys(set(given))
    return (tuple(pair for pair in labels if pair[0] in kept) for labels in given)
