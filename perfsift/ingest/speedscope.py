"""speedscope's JSON, which py-spy, rbspy, pyinstrument and dotnet-trace write."""

import json
import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from perfsift.core.errors import InputError
from perfsift.core.frames import UNKNOWN, join_frame, split_frame
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.model import NO_LINE, Profile, Stack, by_type
from perfsift.core.source import OtherTypeError, Source, shown
from perfsift.ingest.json_file import document, has_keys, text_of
from perfsift.ingest.lines import summed_lines, takes_lines
from perfsift.ingest.sample_types import is_sampled, scale_to
from perfsift.ingest.tally import LONGEST_PERIOD_NS, NANOSECONDS, Tally, period_of
from perfsift.ingest.waiting import check_leaves

_SCHEMA = "https://www.speedscope.app/file-format-schema.json"
_WALL = re.compile(r"wall(?:[ _-]?clock)?(?:[ _-]?time)?", re.IGNORECASE)
_Rows = Iterator[tuple[list[int], float]]  # the numbers of a stack's frames, and its weight

log = logging.getLogger(__name__)


class SpeedscopeReader:
    description = "speedscope"

    def recognises(self, source: Source) -> bool:
        return has_keys(source, "profiles", "shared")

    def read(self, source: Source) -> list[Profile]:
        tallies = defaultdict[tuple[ProfileType, bool], Tally](lambda: Tally(source))  # by type, and whether of time
        lines = defaultdict[tuple[ProfileType, bool], list[tuple[str, int]]](list)  # of each row of those
        with document(source, "speedscope") as file:
            frames = {
                number: join_frame(text_of(frame, "name") or UNKNOWN, text_of(frame, "file"))
                for number, frame in enumerate(file["shared"]["frames"])
            }
            places = {
                number: (frames[number], frame["line"])
                for number, frame in enumerate(file["shared"]["frames"])
                if isinstance(frame.get("line"), int) and takes_lines(frames[number])
            }
            exporter = text_of(file, "exporter")
            for profile, type in _typed(file, source):
                unit = profile.get("unit", "none")
                is_timed = unit != "none" and is_sampled(type)
                tally, scale = tallies[type, is_timed], NANOSECONDS[unit] if is_timed else scale_to(type, unit) or 1
                if profile["type"] not in ("evented", "sampled"):
                    raise ValueError(f"{profile['type']} is no type of profile")
                for stack, weight in _evented(profile, source) if profile["type"] == "evented" else _sampled(profile):
                    tally.reserve(len(stack))
                    tally.add(tally.number(tuple(map(frames.__getitem__, stack))), float(weight) * scale)
                    lines[type, is_timed].append(next(filter(None, map(places.get, reversed(stack))), NO_LINE))
            stated = min(max(int(file.get("periodNanoseconds", 0)), 0), LONGEST_PERIOD_NS)
        profiles = []
        for type in dict.fromkeys(type for type, _ in list(tallies)):
            counted, timed = tallies[type, False], tallies[type, True]
            period = stated or source.period_ns or period_of(timed.weights)
            for is_timed, read in ((False, counted.profile()), (True, timed.profile(period, period))):
                own_lines = summed_lines(lines[type, is_timed], read.counts.tolist())
                profiles.append(replace(read, type=type, lines=own_lines))
        if exporter == "perfsift":
            return [replace(profile, counted=True) for profile in profiles]
        for profile in by_type(profiles).get("cpu", ()):  # spelled as in py-spy's folded stacks
            leaves = [(re.sub(r"\.py\)$", ".py:0)", stack[-1]),) for stack in profile.stacks]
            check_leaves(replace(profile, stacks=leaves), source)
        return profiles


def _typed(file: Any, source: Source) -> list[tuple[Any, ProfileType]]:
    """Returns each profile with its type, CPU time first. Bytes are left out unless the user says what they are."""
    found: list[tuple[Any, ProfileType]] = []
    stated, has_wall = source.type, any(_WALL.fullmatch(text_of(profile, "name")) for profile in file["profiles"])
    for profile in file["profiles"]:
        unit = profile.get("unit", "none")
        if _WALL.fullmatch(text_of(profile, "name")) or text_of(file, "exporter").startswith("pyinstrument"):
            found.append((profile, "wall"))
        elif stated and (scale_to(stated, unit) or (unit != "bytes" and (unit == "none" or is_sampled(stated)))):
            found.append((profile, "cpu" if has_wall and stated == "wall" else stated))
        elif unit != "bytes":
            found.append((profile, "cpu"))
    if len(found) < len(file["profiles"]):
        if not found:
            remedy = "Say what they are with `--type alloc` or `--type heap`."
            raise OtherTypeError("this is a profile of bytes, not of CPU time", remedy, source.name)
        log.info("%s: its profiles of bytes are left out", source.name)
    return sorted(found, key=lambda pair: pair[1] != "cpu")


def speedscope_bytes(counts: Mapping[Stack, int], period_ns: int | None, name: str, type: ProfileType = "cpu") -> bytes:
    """With a period, the weights are CPU time. The period is a key of our own, which speedscope passes by."""
    numbers: dict[str, int] = {}
    stacks = sorted(counts)
    profile = {
        "type": "sampled",
        "name": name,
        "unit": "nanoseconds" if period_ns else PROFILE_TYPES[type].value_unit.replace("samples", "none"),
        "startValue": 0,
        "endValue": sum(counts.values()) * (period_ns or 1),
        "samples": [[numbers.setdefault(frame, len(numbers)) for frame in stack] for stack in stacks],
        "weights": [counts[stack] * (period_ns or 1) for stack in stacks],
    }
    frames = [{"name": name, "file": file} if file else {"name": name} for name, file in map(split_frame, numbers)]
    file = {
        "$schema": _SCHEMA,
        "exporter": "perfsift",
        "name": name,
        "shared": {"frames": frames},
        "profiles": [profile],
    }
    return json.dumps(file | ({"periodNanoseconds": period_ns} if period_ns else {}), separators=(",", ":")).encode()


def _sampled(profile: Any) -> _Rows:
    if len(profile["samples"]) != len(profile["weights"]):
        raise ValueError(f"{len(profile['samples'])} samples have {len(profile['weights'])} weights")
    return zip(profile["samples"], profile["weights"], strict=True)


def _evented(profile: Any, source: Source) -> _Rows:
    """The time between two events belongs to the stack that was open."""
    stack: list[int] = []
    last = None
    for number, event in enumerate(profile["events"], 1):
        problem = ""
        if last is not None and event["at"] < last:
            problem = "comes before the one above it"
        elif stack and event["at"] > last:
            yield stack, event["at"] - last
        if event["type"] == "O":
            stack.append(event["frame"])
        elif not stack or stack.pop() != event["frame"]:
            problem = "closes a frame that is not the innermost open one"
        if problem:
            cause = f"event {number} of the profile {shown(profile.get('name', ''))} {problem}"
            raise InputError(cause, "Record it again: speedscope cannot open it either.", source.name)
        last = event["at"]
    if stack and profile.get("endValue", last) > last:
        yield stack, profile["endValue"] - last
