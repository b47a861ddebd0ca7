"""The output of `perf script`: for each sample a header, and its frames from leaf to root."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from perfsift.core.batches import shortened
from perfsift.core.errors import InputError
from perfsift.core.frames import UNKNOWN, split_frame
from perfsift.core.model import Profile
from perfsift.core.source import OtherTypeError, Source, shown
from perfsift.ingest.tally import LONGEST_PERIOD_NS, Tally, joined_frame, nominal

_HEADER = re.compile(
    r"""\s*+(?P<command>\S.{0,63}?)\s++(?:-?\d+/)?(?P<thread>-?\d{1,10})\s++(?:\[-?\d+\]\s++)?
    (?:(?P<time>\d{1,12}\.\d{1,9}):\s*+)?(?:(?P<period>\d{1,18})(?:\s++|$))?
    (?:(?P<event>[A-Za-z]\S*):(?:\s++|$)|(?(time)|(?!)))(?P<rest>.*)""",
    re.VERBOSE | re.ASCII,
)
_FRAME = re.compile(r"\s*+(?:0x)?[0-9a-f]{1,16}(?:\s++(.*))?")
_SOURCE_LINE = re.compile(r"  \S")  # as `-F +srcline` adds below a frame
_FREQUENCY = re.compile(r"# event : name = ([^\s,]+),.*?sample_freq \}? ?= ([1-9]\d{0,8})\b.*\bfreq = 1")
_MODIFIERS = re.compile(r":[ukhIGHpPSDWe]+$")
_CLOCKS = ("cpu-clock", "task-clock")  # their periods are nanoseconds
_LISTED_EVENT = re.compile(r"# event : name = (?!dummy)([^\s,]+)")
_IN_UNIT = re.compile(r"[\w-]+/([^/,=]+)(?:,[^/]*)?/\w*")
_OF_CPU = re.compile(r"(?:cpu|task)-clock|(?:ref-)?cycles|cpu_clk_unhalted\.\w+|ibs_op|")
_COMPILED_AT_RUN_TIME = re.compile(r"perf-\d+\.map|jitted-\d+-\d+\.so")
_NAME_AND_FILE = [
    re.compile(r"py::(.+?):([/<.\w].*)"),
    re.compile(r"(?:LazyCompile|Function|InterpretedFunction|Script|Eval|JS):[~*^+]?'?((?:[gs]et )?\S*) (.+)"),
]
_JAVA = re.compile(r"L([\w/$]+);:*")
_LEAST_GAPS = 20
_LEAST_TO_JUDGE = 100  # samples
_MOST_EXCESS = 1.5  # of the variance of weighed samples over that of plain ones

log = logging.getLogger(__name__)


@dataclass
class _Sample:
    event: str
    thread: int
    time: float | None
    period: int
    frames: list[tuple[str, str]] = field(default_factory=list)  # name and library, from leaf to root


class PerfScriptReader:
    description = "the output of `perf script`"

    def recognises(self, source: Source) -> bool:
        lines = [line.rstrip() for line in source.head(2000) if line.strip() and not line.startswith("#")][:20]
        return any(
            header and (_FRAME.fullmatch(below) or header["time"]) and ";" not in header["command"]
            for header, below in zip(map(_HEADER.fullmatch, lines), [*lines[1:], ""], strict=False)
        )

    def read(self, source: Source) -> list[Profile]:
        tallies, gaps = defaultdict[str, Tally](lambda: Tally(source)), defaultdict[str, list[float]](list)
        latest: dict[tuple[str, int], float] = {}
        for sample in _samples(source):
            tally = tallies[sample.event]
            tally.add(tally.number(tuple(_stack(sample.frames))), sample.period)
            if sample.time is not None:
                gaps[sample.event].append(sample.time - latest.get((sample.event, sample.thread), -np.inf))
                latest[sample.event, sample.thread] = sample.time
        if not tallies:
            return []
        listed = [found[1] for line in source.head(2000) if (found := _LISTED_EVENT.match(line))]
        # Where the lines name no event, those in the header tell what they are.
        kinds = {
            event: _kind(event or next((other for other in listed if not _OF_CPU.fullmatch(_kind(other))), ""))
            for event in tallies
        }
        if (kind := next(filter(_OF_CPU.fullmatch, kinds.values()), None)) is None:
            cause = f"its samples are of {shown(', '.join(kinds.values()))}, not of CPU time"
            remedy = "Record with `perf record -g -e cpu-clock`, or `-e cycles`, and keep the field `event`."
            raise OtherTypeError(cause, remedy, source.name)
        events = [event for event in tallies if kinds[event] == kind]  # one for each type of core
        if len(events) < len(tallies):
            log.warning("%s: of its %d kinds of event, only %s is read.", source.name, len(tallies), shown(kind))
        whole = Tally(source)
        for event in events:  # a cycle of a slow core takes longer
            whole.extend(tallies[event], tallies[events[0]].weights.mean() / tallies[event].weights.mean())
        # Periods differ from sample to sample. Weighing by them keeps both the shares and the number of samples,
        # unless a few outweigh the rest: then only the effective sample size (Kish) does not understate the noise.
        mean = float(whole.weights.mean())
        excess = float(np.mean((whole.weights / mean) ** 2))
        scale = excess if excess > _MOST_EXCESS and len(whole.weights) >= _LEAST_TO_JUDGE else 1
        period = _period(source, kind, mean, [gap for event in events for gap in gaps[event]])
        profile = whole.profile(mean * scale, period if scale == 1 or not period else nominal(period * scale))
        return [replace(profile, stamp=str(sorted(latest.items())), counted=True)]


def _kind(event: str) -> str:
    """An event's name without its unit of the processor, terms and modifiers: `cycles` of `cpu_atom/cycles:P/`."""
    name = found[1] if (found := _IN_UNIT.fullmatch(event)) else event
    return re.sub(r"^cpu[-_]cycles", "cycles", _MODIFIERS.sub("", name.partition("/")[0]))


def _samples(source: Source) -> Iterator[_Sample]:
    """Yields the samples, without those of the kernel's idle task."""
    sample, is_idle = None, False
    for number, line in enumerate(source.lines(), 1):
        line = line.rstrip()
        if not line or line.startswith("#"):
            continue
        if not line.startswith("\t") and (header := _HEADER.fullmatch(line)):
            if sample and not is_idle:
                yield sample
            event, time = _MODIFIERS.sub("", header["event"] or ""), header["time"] and float(header["time"])
            sample = _Sample(event, int(header["thread"]), time or None, int(header["period"] or 1) or 1)
            sample.frames += filter(None, [_frame(header["rest"])])  # where it was recorded without -g
            is_idle = (header["command"].startswith("swapper") and not sample.thread) or "PERF_RECORD_" in line
        elif frame := _frame(line):
            if sample:  # a file may have been cut in the middle of one
                sample.frames.append(frame)
        elif not _SOURCE_LINE.match(line):
            remedy = "Give the output of `perf script` with its usual fields, and without its warnings."
            raise InputError(f"{shown(line)} is neither a sample nor a frame", remedy, source.place(number))
    if sample and not is_idle:
        yield sample


@lru_cache(1 << 16)
def _frame(line: str) -> tuple[str, str] | None:
    if not (found := _FRAME.fullmatch(line)):
        return None
    symbol, path = split_frame(shortened(f"_ {found[1] or ''}"))
    symbol = re.sub(r"\+0x[0-9a-f]+$", "", symbol[2:].strip()) or UNKNOWN
    library = path.removesuffix(" (deleted)").rpartition("/")[2]
    if _COMPILED_AT_RUN_TIME.fullmatch(library):  # the file is named after the process, and tells nothing
        for pattern in _NAME_AND_FILE:
            if named := pattern.fullmatch(symbol):
                return named[1] or "(anonymous)", named[2].removeprefix("file://")
        java = _JAVA.match(symbol)
        return f"{java[1].replace('/', '.')}.{symbol[java.end() :]}" if java else symbol, ""
    return symbol, "" if library == UNKNOWN else library


def _stack(frames: Sequence[tuple[str, str]]) -> Iterator[str]:
    """Yields the frames from root to leaf. An inlined function gets its caller's library."""
    library = ""
    for name, own in reversed(frames):
        library = library if own == "inlined" else own
        yield joined_frame(name, library)


def _period(source: Source, event: str, mean: float, gaps: Sequence[float]) -> int | None:
    """Returns the period in ns: from a clock's periods, the header's frequency, or steady gaps between samples."""
    if event in _CLOCKS and 1 < mean <= LONGEST_PERIOD_NS:
        return int(mean) if mean.is_integer() else nominal(mean)
    for line in source.head(2000):
        if (found := _FREQUENCY.match(line)) and _kind(found[1]) == event:
            return round(1e9 / int(found[2]))
    known = np.array([gap for gap in gaps if 0 < gap < 1])
    if source.period_ns or len(known) < _LEAST_GAPS:
        return source.period_ns
    usual = float(np.median(known))
    return nominal(1e9 * usual) if np.mean(np.abs(known / usual - 1) < 0.1) > 0.5 else None
