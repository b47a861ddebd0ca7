"""speedscope's JSON, which py-spy, rbspy, pyinstrument and dotnet-trace write."""

from collections.abc import Iterator
from typing import Any

from perfsift.errors import InputError
from perfsift.frames import UNKNOWN, join_frame
from perfsift.ingest.json_file import document, has_keys, text_of
from perfsift.ingest.source import NotCpuError, Source, shown
from perfsift.ingest.tally import NANOSECONDS, Tally, period_of
from perfsift.model import Profile

_Rows = Iterator[tuple[list[int], float]]  # the numbers of a stack's frames, and its weight


class SpeedscopeReader:
    description = "speedscope"

    def recognises(self, source: Source) -> bool:
        return has_keys(source, "profiles", "shared")

    def read(self, source: Source) -> list[Profile]:
        counted, timed = Tally(source), Tally(source)
        with document(source, "speedscope") as file:
            frames = {
                number: join_frame(text_of(frame, "name") or UNKNOWN, text_of(frame, "file"))
                for number, frame in enumerate(file["shared"]["frames"])
            }
            profiles = [profile for profile in file["profiles"] if profile.get("unit") != "bytes"]
            if file["profiles"] and not profiles:
                raise NotCpuError("this is a profile of bytes, not of CPU time", "Give a CPU profile.", source.name)
            for profile in profiles:
                unit = profile.get("unit", "none")
                tally, scale = (counted, 1) if unit == "none" else (timed, NANOSECONDS[unit])
                for stack, weight in _evented(profile, source) if profile["type"] == "evented" else _sampled(profile):
                    tally.reserve(len(stack))
                    tally.add(tally.number(tuple(map(frames.__getitem__, stack))), float(weight) * scale)
        period = period_of(timed.weights)
        return [counted.profile(), timed.profile(period, period)]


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
