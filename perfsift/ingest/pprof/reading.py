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
from perfsift.core.model import Profile, Stack
from perfsift.core.source import NotCpuError, Source, shown
from perfsift.ingest.pprof import Pprof
from perfsift.ingest.tally import LONGEST_PERIOD_NS, NANOSECONDS, Tally, joined_frame, nominal, period_of
from perfsift.tables.times import EARLIEST_NUMBER, LATEST

Labels = tuple[tuple[str, str], ...]

MAX_LABEL_SETS = 64  # each becomes a profile of its own in the store

_LETTERS_OF_A_FRAME = 32  # take about as much memory as one frame of a stack does on its way to the store
_LONG_NAME = 256
_ENDPOINT_KEYS = ("endpoint", "route", "handler", "span_name", "trace endpoint")
_IDENTIFIER_KEY = re.compile(r"(?:.*[ _.-])?(?:[pt]?id|uuid)|thread.*|__.*|pprof::.*", re.IGNORECASE | re.DOTALL)
_SAMPLES = re.compile(r"(?:(?:cpu|cycles|task-clock)\S*[-_])?samples?|cpu")
_TIME = re.compile(r"cpu(?:[-_](?:time|clock))?|time|itimer|samples?")
_OF_CPU = re.compile(r"(?:cpu|cycles|task-clock|itimer).*")
_OF_ANYTHING = ("", "sample", "samples", "time")
_NODE_REMEDY = " Pyroscope's Node client adds CPU time with PYROSCOPE_WALL_COLLECT_CPU_TIME=true."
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
    column, per_sample, period_ns = _measure(message, samples, strings, source)
    tally, rows = Tally(source), defaultdict[Labels, list[int]](list)
    frames, endpoint_frame = _frames(message, strings, tally), cache(label_frame)
    # Where no function was inlined, a stack is built in one pass.
    only_frames = (
        {id: stack[0] for id, stack in frames.items()} if max(map(len, frames.values()), default=1) == 1 else None
    )
    for row, (sample, labels) in enumerate(zip(samples, _labels(samples, strings), strict=True)):
        locations = sample.location_id[::-1]
        tally.reserve(len(locations) if only_frames else sum(map(len, map(frames.__getitem__, locations))))
        code = (
            map(only_frames.__getitem__, locations)
            if only_frames
            else chain.from_iterable(map(frames.__getitem__, locations))
        )
        endpoints = [endpoint_frame(key, value) for key, value in labels if key in _ENDPOINT_KEYS]
        tally.add(tally.number((*endpoints, *code)), sample.value[column])
        rows[labels and tuple(pair for pair in labels if pair[0] not in _ENDPOINT_KEYS)].append(row)
    if not any(location.line for location in message.location):
        log.warning("%s: it names no functions. Add them with `pprof -proto PROGRAM FILE`.", source.name)
    time = message.time_nanos // 10**9
    whole = tally.profile(per_sample, period_ns, time if EARLIEST_NUMBER <= time < LATEST else None)
    return [
        replace(
            whole,
            stack_index=whole.stack_index[labelled],
            times=whole.times[labelled],
            counts=whole.counts[labelled],
            labels=dict(labels),
            stamp=f"{message.time_nanos} {message.duration_nanos}",
        )
        for labels, labelled in rows.items()
    ]


def _measure(
    message: Any, samples: Sequence[Any], strings: dict[int, str], source: Source
) -> tuple[int, float, int | None]:
    """Returns the index of the value to read, how much of it makes one sample, and the period in nanoseconds."""
    kinds = [(strings[kind.type].lower(), strings[kind.unit].lower()) for kind in message.sample_type]
    period_kind, period_unit = strings[message.period_type.type].lower(), strings[message.period_type.unit]
    names = [kind for kind, _ in kinds]
    others = [kind for kind in (*names, period_kind) if kind not in _OF_ANYTHING and not _OF_CPU.fullmatch(kind)]
    # Beside another kind, a column named `samples` or `time` is of that kind. Only one named for the CPU is not.
    usable = [at for at, kind in enumerate(names) if not others or _OF_CPU.fullmatch(kind)]
    counts = [at for at in usable if kinds[at][1] in ("count", "samples") and _SAMPLES.fullmatch(names[at])]
    times = [at for at in usable if kinds[at][1] in NANOSECONDS and _TIME.fullmatch(names[at])]
    times.sort(key=lambda at: not names[at].startswith("cpu"))
    if not (counts or times) or period_unit == "bytes" or (source.is_wall and not others):
        kind = ", ".join(dict.fromkeys(others)) or ("wall" if source.is_wall else ", ".join(names))
        remedy = "Give a CPU profile." + _NODE_REMEDY * ("wall" in others)
        raise NotCpuError(f"this is a profile of {shown(kind)}, not of CPU time", remedy, source.name)
    stated = message.period * NANOSECONDS.get(period_unit, 0)
    period = stated if 1 < stated <= LONGEST_PERIOD_NS else None
    if not times:
        return counts[0], 1, period
    scale = NANOSECONDS[kinds[times[0]][1]]
    spent = np.array([sample.value[times[0]] for sample in samples], float) * scale
    if not counts:
        period = period or source.period_ns or period_of(spent)
        return times[0], period / scale, period
    taken = np.array([sample.value[counts[0]] for sample in samples], float)
    measured = float(spent.sum() / max(taken.sum(), 1))
    if 1 <= measured <= LONGEST_PERIOD_NS and not (period and 0.5 < measured / period < 2):  # some state the wrong unit
        period = int(measured) if measured.is_integer() else nominal(measured)
    if measured > 0 and np.abs(spent / measured - taken).sum() > 0.1 * taken.sum():  # samples differ in their time
        return times[0], measured / scale, nominal(min(measured, LONGEST_PERIOD_NS))
    return counts[0], 1, period


def _frames(message: Any, strings: dict[int, str], tally: Tally) -> dict[int, Stack]:
    """Each location's frames, with the caller before the functions that were inlined into it."""
    libraries = {mapping.id: strings[mapping.filename].rpartition("/")[2] for mapping in message.mapping}
    functions = {
        function.id: (strings[function.name] or strings[function.system_name] or UNKNOWN, strings[function.filename])
        for function in message.function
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
    wanted = {key for key in keys if strings[key] and not _IDENTIFIER_KEY.fullmatch(strings[key])}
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
    kept = _fewest_values(list(set(given)))
    return (tuple(pair for pair in labels if pair[0] in kept) for labels in given)


def _fewest_values(sets: Sequence[Labels]) -> set[str]:
    """Returns as many label keys as keep the sets of labels within their limit. Greedy: the least varied first."""
    values = defaultdict[str, set[str]](set)
    for key, value in chain(*sets):
        values[key].add(value)
    kept: set[str] = set()
    for key in sorted(values.keys() - set(_ENDPOINT_KEYS), key=lambda key: (len(values[key]), key))[:16]:
        if (
            len({tuple(pair for pair in labels if pair[0] == key or pair[0] in kept) for labels in sets})
            <= MAX_LABEL_SETS
        ):
            kept.add(key)
    return kept | set(_ENDPOINT_KEYS)
