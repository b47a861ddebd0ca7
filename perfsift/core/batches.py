"""What an agent spools and pushes, and what waits in a server's inbox: profiles as gzipped JSON. See docs/api.md.

It is not in `ingest`, which loads pyarrow, and the agent must do without that.
"""

import gzip
import os
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import chain, pairwise
from operator import itemgetter
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator
from pydantic_core import to_json

from perfsift.core.calls import StackTable
from perfsift.core.errors import ConfigError, InputError, TooLargeError
from perfsift.core.frames import join_frame
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.model import Profile
from perfsift.core.units import DAY, END_OF_TIME, HOUR

PUSH_PATH = "/api/v1/push"
TOKEN_VARIABLE = "PERFSIFT_PUSH_TOKEN"
MAX_BYTES, MAX_INFLATED_BYTES = 8 << 20, 32 << 20
MAX_VALUES, MAX_LISTS = 4_000_000, 500_000  # in JSON each takes a few bytes, and fifty or more once it is read
MAX_SAMPLES = 2**40  # so that millions of batches add up within 64 bits
MAX_STACK_TEXT = 256 << 20  # a few numbers can stand for a long frame many times over
MAX_DAYS = 8  # the store writes files for each stretch of time
FURTHEST_AHEAD = HOUR  # of the receiver's clock
MAX_PROFILES = 1000
MAX_LABELS, LONGEST_TEXT, LONGEST_FRAME = 32, 255, 2000

_PIECE_FRAMES = 500_000  # a piece of this many stays well within the limits
_SEND_LESS = "Send less at a time."
_Text = Annotated[str, Field(min_length=1, max_length=LONGEST_TEXT)]
_Index = Annotated[int, Field(ge=0)]
_Row = tuple[_Index, Annotated[int, Field(ge=0, lt=END_OF_TIME)], Annotated[int, Field(gt=0)]]


class BatchProfile(BaseModel):
    """A stack lists positions in `frames`, root first. A sample is a position in `stacks`, a second and a count."""

    model_config = ConfigDict(strict=True)  # unknown keys pass, so that agents can be upgraded before their server

    service: _Text
    origin: _Text
    type: ProfileType = "cpu"
    revision: _Text | None = None
    labels: dict[_Text, Annotated[str, Field(max_length=LONGEST_TEXT)]] = Field(default={}, max_length=MAX_LABELS)
    period_ns: int | None = Field(default=None, gt=0, lt=2**63)
    frames: list[Annotated[str, Field(min_length=1)]] = Field(fail_fast=True)
    stacks: list[Annotated[list[_Index], Field(min_length=1, fail_fast=True)]] = Field(fail_fast=True)
    # Other types than `cpu` are sent as `values`. A server that knows no types then refuses them, and does not take
    # them for CPU samples.
    samples: list[_Row] = Field(fail_fast=True, validation_alias=AliasChoices("samples", "values"))

    @model_validator(mode="after")
    def _check_numbers(self) -> Self:
        if max(chain.from_iterable(self.stacks), default=-1) >= len(self.frames):
            raise ValueError("a stack has a frame that is not listed")
        if max(self.samples, default=(-1,))[0] >= len(self.stacks):
            raise ValueError("a sample has a stack that is not listed")
        return self

    @field_validator("frames")
    @classmethod
    def _shorten(cls, frames: list[str]) -> list[str]:
        return all_shortened(frames)

    def stack_text(self) -> int:
        return sum(map(list(map(len, self.frames)).__getitem__, chain.from_iterable(self.stacks)))

    def profile(self) -> Profile:
        frames = list(map(_frame, self.frames))
        stacks = [tuple(map(frames.__getitem__, stack)) for stack in self.stacks]
        index, times, counts = np.fromiter(chain.from_iterable(self.samples), np.int64).reshape(-1, 3).T
        return Profile(
            stacks, index, times, counts, self.revision, self.labels, self.period_ns, origin=self.origin, type=self.type
        )


class Batch(BaseModel):
    version: Literal[1]
    profiles: list[BatchProfile] = Field(max_length=MAX_PROFILES, fail_fast=True)

    @cached_property
    def totals(self) -> Counter[ProfileType]:
        """The sum of the values of each type."""
        totals = Counter[ProfileType]()
        for profile in self.profiles:
            totals[profile.type] += sum(map(itemgetter(2), profile.samples))
        return totals

    @property
    def samples(self) -> int:
        """How many samples it holds. A row of bytes or of microseconds counts as one."""
        sampled = {type for type, traits in PROFILE_TYPES.items() if traits.value_unit == "samples"}
        rows = sum(len(profile.samples) for profile in self.profiles if profile.type not in sampled)
        return rows + sum(self.totals[type] for type in sampled)

    @cached_property
    def times(self) -> set[int]:
        return {time for profile in self.profiles for _, time, _ in profile.samples}

    def by_service(self) -> dict[str, list[Profile]]:
        services = defaultdict(list)
        for sent in self.profiles:
            services[sent.service].append(sent.profile())
        return dict(services)


@lru_cache(1 << 16)  # a fleet sends the same frames over and over, and they then share their memory too
def _frame(text: str) -> str:
    return join_frame(text, "")


def shortened(frame: str) -> str:
    """A frame that is too long loses part of its middle: its name begins it, and its file ends it."""
    tail = LONGEST_FRAME // 4
    return frame if len(frame) <= LONGEST_FRAME else f"{frame[: LONGEST_FRAME - tail - 3]}...{frame[-tail:]}"


def all_shortened(frames: list[str]) -> list[str]:
    return frames if max(map(len, frames), default=0) <= LONGEST_FRAME else list(map(shortened, frames))


def check_json_size(text: bytes, name: str) -> None:
    """Refuses, without parsing it, JSON that would fill the memory. Marks inside its strings count too."""
    if len(text) > MAX_LISTS and (text.count(b",") > MAX_VALUES or text.count(b"[") + text.count(b"{") > MAX_LISTS):
        cause = f"it holds more than {MAX_VALUES:,} values, or {MAX_LISTS:,} lists and objects"
        raise TooLargeError(cause, _SEND_LESS, name)


def push_token() -> str:
    """The secret that agents and their server share, or nothing. Of several, an agent sends the first."""
    return checked_token(os.environ.get(TOKEN_VARIABLE, "").partition(",")[0], TOKEN_VARIABLE)


def checked_token(text: str, variable: str) -> str:
    token = text.strip()  # a secret that was kept in a file often ends in a newline
    if not re.fullmatch(r"[!-~]*", token):
        raise ConfigError("HTTP cannot carry this token", "Use ASCII without spaces.", variable)
    return token


def pieces(profile: Profile) -> Iterator[Profile]:
    """The profile cut so that each piece fits in a batch, however busy the host was."""
    profile = replace(profile, stacks=(stacks := StackTable.of(profile.stacks)))
    depths = np.diff(stacks.offsets)
    rows = np.bincount(profile.stack_index, minlength=len(depths))
    piece_of = np.cumsum(depths + 4 * rows) // _PIECE_FRAMES
    for piece in np.unique(piece_of).tolist():
        kept = piece_of[profile.stack_index] == piece
        yield replace(
            profile, stack_index=profile.stack_index[kept], times=profile.times[kept], counts=profile.counts[kept]
        )


def write_batch(profiles: Iterable[tuple[str, Profile]]) -> bytes:
    """The batch of these profiles, each with the name of its service."""
    batch = {"version": 1, "profiles": [_written(*pair) for pair in profiles]}
    return gzip.compress(to_json(batch), compresslevel=1)


def _written(service: str, profile: Profile) -> dict[str, Any]:
    kept = profile.counts != 0
    used, stack_index = np.unique(profile.stack_index[kept], return_inverse=True)
    stacks = StackTable.of(profile.stacks).take(used).compact()
    rows = np.column_stack([stack_index, profile.times[kept], profile.counts[kept]])
    numbers = np.arange(len(stacks.frames)).astype(object)  # equal ones then share their memory
    samples = list(map(tuple, rows.tolist()))
    return {
        "service": service,
        "origin": profile.origin,
        "revision": profile.revision,
        "labels": dict(profile.labels),
        "period_ns": profile.period_ns,
        "frames": [frame.encode(errors="replace").decode() for frame in stacks.frames],  # a file name may be any bytes
        "stacks": [numbers.take(stacks.flat[start:end]).tolist() for start, end in pairwise(stacks.offsets.tolist())],
        **({"samples": samples} if profile.type == "cpu" else {"type": profile.type, "values": samples}),
    }


def read_batch(data: bytes, name: str) -> Batch:
    check_json_size(text := _inflated(data, name), name)
    try:
        batch = Batch.model_validate_json(text)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        where = f" at {'.'.join(map(str, fault['loc']))[:80]!r}" if fault["loc"] else ""
        remedy = "Send what `perfsift agent` of this version writes."
        raise InputError(f"this is not a batch of version 1{where} ({fault['msg']})", remedy, name) from None
    for type, total in batch.totals.items():
        if total > MAX_SAMPLES:
            unit = PROFILE_TYPES[type].value_unit
            raise TooLargeError(f"it holds more than {MAX_SAMPLES:.1e} {unit}", f"Give counts of {unit}.", name)
    could_be_long = len(text) * LONGEST_FRAME > 2 * MAX_STACK_TEXT  # a frame of a stack takes two bytes or more
    if could_be_long and sum(profile.stack_text() for profile in batch.profiles) > MAX_STACK_TEXT:
        raise TooLargeError(f"its stacks spell out to more than {MAX_STACK_TEXT >> 20} MiB", _SEND_LESS, name)
    if len({time // DAY for time in batch.times}) > MAX_DAYS:
        raise TooLargeError(f"it has samples of more than {MAX_DAYS} days", _SEND_LESS, name)
    return batch


def _inflated(data: bytes, name: str) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    packed = zlib.decompressobj(wbits=31)
    try:
        text = packed.decompress(data, MAX_INFLATED_BYTES + 1)
    except zlib.error:
        text = b""
    if len(text) > MAX_INFLATED_BYTES:
        raise TooLargeError(f"it inflates to more than {MAX_INFLATED_BYTES >> 20} MiB", _SEND_LESS, name)
    if not packed.eof or packed.unused_data:
        raise InputError("its gzip data is damaged or cut short", "Send it again, as one gzip stream.", name)
    return text
