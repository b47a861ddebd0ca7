"""Which of JFR's events make which type of profile."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from google.protobuf.message import DecodeError

from perfsift.core.batches import LONGEST_TEXT, MAX_LABELS
from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.model import Profile
from perfsift.core.source import Source, shown
from perfsift.ingest.jfr.chunks import MAGIC, Chunk, chunks
from perfsift.ingest.jfr.stacks import POOLS, state_reader, trace_reader
from perfsift.ingest.labels import Labels, is_wanted
from perfsift.ingest.pprof import message_classes
from perfsift.ingest.rows import Place, Rows, Series
from perfsift.ingest.sample_types import TIMES
from perfsift.ingest.tally import LONGEST_PERIOD_NS

_SETTING = "jdk.ActiveSetting"
_EXECUTION, _CPU_TIME, _WALL = "jdk.ExecutionSample", "jdk.CPUTimeSample", "profiler.WallClockSample"
_NEW_BUFFER, _ALLOCATION = "jdk.ObjectAllocationInNewTLAB", "jdk.ObjectAllocationSample"
_MONITOR, _PARK, _LIVE = "jdk.JavaMonitorEnter", "jdk.ThreadPark", "profiler.LiveObject"
_AMOUNTS = {  # each event, with the field that says how much it stands for
    _EXECUTION: "",
    _CPU_TIME: "",
    _WALL: "samples",
    _NEW_BUFFER: "tlabSize",
    "jdk.ObjectAllocationOutsideTLAB": "allocationSize",
    _ALLOCATION: "weight",
    _LIVE: "allocationSize",
    _MONITOR: "duration",
    _PARK: "duration",
}
_CPU_ENGINES = re.compile(r"|cpu|[ic]timer|cpu-clock|cycles")  # async-profiler's `event`
_CPU_PERIOD_NS, _WALL_PERIOD_NS = 10**7, 5 * 10**7  # its defaults
_IDLE_WORKER = re.compile(r".*(?:PoolExecutor\.getTask|ForkJoinPool\.awaitWork|\.idleJobPoll|ReferenceQueue\.remove)")
_MOST_LABEL_BYTES = 2 << 20
_EVENT_COST = 8  # frames that take as much memory as one sum of events

LabelsSnapshot = message_classes(
    "pyroscope.labels",
    {
        "LabelsSnapshot": [(1, "contexts", "ContextEntry*"), (2, "strings", "StringEntry*")],
        "ContextEntry": [(1, "key", "int64"), (2, "value", "Context")],
        "Context": [(1, "labels", "LabelEntry*")],
        "LabelEntry": [(1, "key", "int64"), (2, "value", "int64")],
        "StringEntry": [(1, "key", "int64"), (2, "value", "bytes")],
    },
)["LabelsSnapshot"]


class _Event(NamedTuple):
    """Events that are added up. All but the first two are keys of constants."""

    name: str
    second: int
    stack: int
    state: int
    context: int
    span: int


@dataclass(frozen=True)
class Contexts:
    """The labels that Pyroscope's client sends beside a recording, whose events have only their keys."""

    labels: Mapping[int, Mapping[str, str]] = field(default_factory=dict)
    strings: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, data: bytes) -> "Contexts":
        if len(data) > _MOST_LABEL_BYTES:
            raise TooLargeError("its part `labels` is over 2 MiB", "Use fewer values of labels.", "the request")
        try:
            snapshot = LabelsSnapshot.FromString(data)
        except DecodeError:
            raise InputError("its part `labels` is damaged", "Send it again.", "the request") from None
        strings = {entry.key: entry.value.decode(errors="replace")[:LONGEST_TEXT] for entry in snapshot.strings}
        labels = {
            entry.key: {
                strings.get(pair.key, ""): strings.get(pair.value, "") for pair in entry.value.labels[:MAX_LABELS]
            }
            for entry in snapshot.contexts
        }
        return cls(labels, strings)

    def of(self, context: int, span: int) -> Labels:
        labels = {"span_name": self.strings.get(span, "") if span else "", **self.labels.get(context, {})}
        return tuple(sorted((key, value) for key, value in labels.items() if value and is_wanted(key)))


@dataclass(frozen=True)
class JfrReader:
    contexts: Contexts = field(default_factory=Contexts)
    description: str = "JFR"

    def recognises(self, source: Source) -> bool:
        return source.data.startswith(MAGIC)

    def read(self, source: Source) -> list[Profile]:
        rows, settings, starts = Rows(source), dict[str, str](), []
        try:
            for chunk in chunks(source.data, rows.reserve):
                self._add(chunk, rows, settings, source)
                starts.append(chunk.start_ns)
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            reason = shown(error)[1:-1] if type(error) is ValueError else "it does not fit its own metadata"
            remedy = "Copy it again once the recording has ended, or write one with `jcmd PID JFR.dump`."
            raise InputError(f"this JFR file is damaged or cut short: {reason}", remedy, source.name) from None
        return rows.profiles(stamp=str(starts))

    def _add(self, chunk: Chunk, rows: Rows, settings: dict[str, str], source: Source) -> None:
        """`settings` are updated, and hold for later chunks too."""
        sums = _sums(chunk, rows, settings)
        trace_of, state_of = trace_reader(chunk, rows.reserve), state_reader(chunk)
        names = {event.name for event in sums}

        @cache
        def place(stack: int, context: int, span: int) -> Place:
            trace = trace_of(stack)
            return rows.place(trace.stack, self.contexts.of(context, span))._replace(line=trace.line)

        @cache
        def series_of(name: str, state: int) -> list[Series]:
            return list(_series(name, state_of(state), names, settings, source))

        is_idle = cache(lambda stack: any(map(_IDLE_WORKER.match, trace_of(stack).stack)))
        for event, amount in sums.items():
            if event.name == _PARK and is_idle(event.stack):
                continue
            for series in series_of(event.name, event.state):
                scale = 1e6 / chunk.ticks_a_second if series.type == "wait" else 1
                rows.add(series, place(event.stack, event.context, event.span), event.second, amount * scale)


def _sums(chunk: Chunk, rows: Rows, settings: dict[str, str]) -> Counter[_Event]:
    sums, changes = Counter[_Event](), []
    for name, record in chunk.events({*_AMOUNTS, _SETTING}, POOLS):
        if name == _SETTING:
            rows.reserve(_EVENT_COST)
            changes.append((record["id"], record["name"], record["value"]))
            continue
        second, get = chunk.second(record["startTime"]), record.get
        event = _Event(name, second, record["stackTrace"], get("state", 0), get("contextId", 0), get("spanName", 0))
        if event not in sums:
            rows.reserve(_EVENT_COST)
        if (amount := get(_AMOUNTS[name], 1)) < 2**63:  # a duration is negative if the clock went back
            sums[event] += amount
    text = cache(chunk.text)
    for id, name, value in changes:
        if text(name) in ("event", "interval", "wall"):  # async-profiler's
            settings[text(name)] = text(value)
        elif id in chunk.types and text(name) in ("period", "throttle"):  # the JDK's, of each event
            settings[chunk.types[id].name] = text(value)
    return sums


def _series(name: str, state: str, names: set[str], settings: Mapping[str, str], source: Source) -> Iterator[Series]:
    """Yields what an event counts towards. Where a recording measures one thing in two ways, the better one counts."""
    if name in (_MONITOR, _PARK, _LIVE):
        yield Series("heap" if name == _LIVE else "wait")
    elif name not in (_EXECUTION, _CPU_TIME, _WALL):
        yield from [Series("alloc")] if name != _ALLOCATION or _NEW_BUFFER not in names else []
    elif "interval" not in settings and name != _WALL:
        if name == _CPU_TIME or _CPU_TIME not in names:
            yield Series("cpu", _nanoseconds(settings.get(name, "")) or source.period_ns)
    else:
        engine, interval = settings.get("event", ""), _nanoseconds(settings.get("interval", ""))
        wall = _nanoseconds(settings.get("wall", ""))
        # Beside CPU samples, which have no state, older versions write those of the wall clock as the same event.
        has_state = state in ("STATE_RUNNABLE", "STATE_SLEEPING") and _WALL not in names
        if engine == "wall" or name == _WALL or (wall and has_state):
            period = wall or (interval if engine == "wall" else None) or _WALL_PERIOD_NS
            yield Series("wall", period)
            if engine == "wall" and state != "STATE_SLEEPING":
                yield Series("cpu", period)
        elif _CPU_ENGINES.fullmatch(engine):
            yield Series("cpu", interval or _CPU_PERIOD_NS)


def _nanoseconds(setting: str) -> int | None:
    """Reads `20 ms` or `10000000`. None stands for anything else, such as `0`, `off` or `500/s`."""
    found = re.fullmatch(r"(\d{1,18}) ?([num]?s)?", setting)
    period = int(found[1]) * TIMES[found[2] or "ns"] if found else 0
    return period if 0 < period <= LONGEST_PERIOD_NS else None
