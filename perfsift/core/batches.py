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
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema
from pydantic_core import to_json

from perfsift.core.calls import StackTable
from perfsift.core.errors import ConfigError, InputError, TooLargeError
from perfsift.core.frames import join_frame
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.model import NO_LINE, Ints, Profile
from perfsift.core.number_lists import NumberLists, lifted
from perfsift.core.prefix_tree import PrefixTree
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
UNKNOWN_VERSION = "not a batch of version 1 at 'version'"  # in the reply of a server that knows no later one
MAX_LABELS, LONGEST_TEXT, LONGEST_FRAME = 32, 255, 2000

_PIECE_FRAMES = 500_000  # a piece of this many stays well within the limits
_SEND_LESS = "Send less at a time."
_Text = Annotated[str, Field(min_length=1, max_length=LONGEST_TEXT)]
_Index = Annotated[int, Field(ge=0, lt=2**31)]
_Row = tuple[_Index, Annotated[int, Field(ge=0, lt=END_OF_TIME)], Annotated[int, Field(gt=0)]]
_Lifted = SkipJsonSchema[_Index | None]
_LISTS = ("stacks", "samples", "values")


class BatchProfile(BaseModel):
    """A stack lists positions in `frames`, root first. A sample is a position in `stacks`, a second and a count.

    With `shared`, a stack begins with so many frames of the one before it, and lists only the rest. A row of
    `lines` is a position in `frames`, a line number, and how many of all the samples fell on that line.
    """

    model_config = ConfigDict(strict=True)  # unknown keys pass, so that agents can be upgraded before their server

    service: _Text
    origin: _Text
    type: ProfileType = "cpu"
    revision: _Text | None = None
    labels: dict[_Text, Annotated[str, Field(max_length=LONGEST_TEXT)]] = Field(default={}, max_length=MAX_LABELS)
    period_ns: int | None = Field(default=None, gt=0, lt=2**63)
    frames: list[Annotated[str, Field(min_length=1)]] = Field(fail_fast=True)
    shared: list[_Index] = Field(default=[], fail_fast=True)
    stacks: list[Annotated[list[_Index], Field(min_length=1, fail_fast=True)]] = Field(fail_fast=True)
    # Other types than `cpu` are sent as `values`. A server that knows no types then refuses them, and does not take
    # them for CPU samples.
    samples: list[_Row] = Field(fail_fast=True, validation_alias=AliasChoices("samples", "values"))
    lines: list[tuple[_Index, _Index, Annotated[int, Field(gt=0, le=MAX_SAMPLES)]]] = Field(default=[], fail_fast=True)
    # Large lists are read apart by `lifted`, and are empty above.
    lifted_stacks: _Lifted = Field(default=None, validation_alias="stacks#")
    lifted_samples: _Lifted = Field(default=None, validation_alias=AliasChoices("samples#", "values#"))
    _listed: NumberLists
    _rows: Ints
    _longest: int

    @model_validator(mode="after")
    def _check_numbers(self, info: ValidationInfo) -> Self:
        lists = dict(enumerate(info.context or ()))
        self._listed = listed = lists.get(self.lifted_stacks) or NumberLists.of(self.stacks)  # type: ignore[arg-type]
        rows = lists.get(self.lifted_samples) or NumberLists.of(  # type: ignore[arg-type]
            [(stack, time, min(count, 2 * MAX_SAMPLES)) for stack, time, count in self.samples]
        )
        if (np.diff(rows.offsets) != 3).any():
            raise ValueError("a sample is not three numbers")
        self._rows = stack, time, count = rows.flat.astype(np.int64).reshape(-1, 3).T
        if listed.flat.max(initial=-1) >= len(self.frames):
            raise ValueError("a stack has a frame that is not listed")
        if max(self.lines, default=(-1,))[0] >= len(self.frames):
            raise ValueError("a line has a frame that is not listed")
        if stack.max(initial=-1) >= len(added := np.diff(listed.offsets)):
            raise ValueError("a sample has a stack that is not listed")
        if time.max(initial=0) >= END_OF_TIME or count.min(initial=1) < 1:
            raise ValueError("a sample's time must be before the year 10000, and its count greater than 0")
        if self.shared and (
            len(self.shared) != len(added) or (np.append(0, self.shared + added)[:-1] < self.shared).any()
        ):
            raise ValueError("`shared` needs a number for each stack, and none above the depth of the stack before")
        return self

    @model_validator(mode="after")
    def _shorten_frames(self) -> Self:
        self._longest = max(map(len, self.frames), default=0)
        if self._longest > LONGEST_FRAME:
            self.frames, self._longest = all_shortened(self.frames), LONGEST_FRAME
        return self

    @property
    def longest_frame(self) -> int:
        return self._longest

    @property
    def rows(self) -> Ints:
        """The samples' stacks, seconds and counts."""
        return self._rows

    @property
    def depth(self) -> int:
        """The frames of all stacks together."""
        return len(self._listed.flat) + sum(self.shared)

    def stack_text(self) -> int:
        lengths, (flat, offsets) = np.fromiter(map(len, self.frames), np.int64), self._listed
        if not self.shared:
            return int(lengths.take(flat).sum())
        return int(PrefixTree(self.frames, np.array(self.shared), flat, offsets).sums(lengths[flat]).sum())

    def profile(self) -> Profile:
        text, (flat, offsets) = "".join(self.frames), self._listed
        frames = self.frames if join_frame(text, "") == text else [join_frame(frame, "") for frame in self.frames]
        stacks = StackTable(frames, flat.astype(np.int32, copy=False), offsets)
        if self.shared:
            stacks = PrefixTree(frames, np.array(self.shared), stacks.flat, offsets).table()
        index, times, counts = self.rows
        profile = Profile(stacks, index, times, counts, self.revision, self.labels, self.period_ns, origin=self.origin)
        lines = {(frames[frame], line): count for frame, line, count in self.lines}
        if lines and (others := profile.samples - sum(lines.values())) > 0:
            lines[NO_LINE] = others
        return replace(profile, type=self.type, lines=lines)


class Batch(BaseModel):
    model_config = ConfigDict(cache_strings="keys")  # a batch has each frame once

    version: Literal[1, 2]  # the second has `shared`, which a server that knows only the first would pass over
    profiles: list[BatchProfile] = Field(max_length=MAX_PROFILES, fail_fast=True)

    @cached_property
    def totals(self) -> Counter[ProfileType]:
        """The sum of the values of each type."""
        totals = Counter[ProfileType]()
        for profile in self.profiles:
            totals[profile.type] += int(profile.rows[2].sum(dtype=float))
        return totals

    @property
    def samples(self) -> int:
        """How many samples it holds. A row of bytes or of microseconds counts as one."""
        sampled = {type for type, traits in PROFILE_TYPES.items() if traits.value_unit == "samples"}
        rows = sum(len(profile.rows[2]) for profile in self.profiles if profile.type not in sampled)
        return rows + sum(self.totals[type] for type in sampled)

    @property
    def latest(self) -> int:
        return max((int(profile.rows[1].max(initial=0)) for profile in self.profiles), default=0)

    @property
    def days(self) -> set[int]:
        return {day for profile in self.profiles for day in np.unique(profile.rows[1] // DAY).tolist()}

    def by_service(self) -> dict[str, list[Profile]]:
        services = defaultdict(list)
        for sent in self.profiles:
            services[sent.service].append(sent.profile())
        return dict(services)


def shortened(frame: str) -> str:
    """A frame that is too long loses part of its middle: its name begins it, and its file ends it."""
    tail = LONGEST_FRAME // 4
    return frame if len(frame) <= LONGEST_FRAME else f"{frame[: LONGEST_FRAME - tail - 3]}...{frame[-tail:]}"


def all_shortened(frames: list[str]) -> list[str]:
    return frames if max(map(len, frames), default=0) <= LONGEST_FRAME else list(map(shortened, frames))


def check_json_size(text: bytes, name: str) -> None:
    """Refuses, without parsing it, JSON that would fill the memory. Marks inside its strings count too."""
    if len(text) <= MAX_LISTS:
        return
    letters = np.frombuffer(text, np.uint8)
    commas, *openings = (np.count_nonzero(letters == mark) for mark in b",[{")
    if commas > MAX_VALUES or sum(openings) > MAX_LISTS:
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


def write_batch(profiles: Iterable[tuple[str, Profile]], version: Literal[1, 2] = 2) -> bytes:
    """The batch of these profiles, each with the name of its service."""
    batch = {"version": version, "profiles": [_written(*pair, version) for pair in profiles]}
    return gzip.compress(to_json(batch), compresslevel=1)


def _written(service: str, profile: Profile, version: int) -> dict[str, Any]:
    kept = profile.counts != 0
    used, stack_index = np.unique(profile.stack_index[kept], return_inverse=True)
    stacks = StackTable.of(profile.stacks).take(used).compact()
    frames, flat, offsets, shared = stacks.frames, stacks.flat, stacks.offsets, {}
    if version > 1:
        tree, row_of = PrefixTree.joined([stacks])
        frames, flat, offsets, shared = tree.frames, tree.added, tree.offsets, {"shared": tree.shared.tolist()}
        stack_index = row_of[stack_index].astype(np.intp)
    rows = np.column_stack([stack_index, profile.times[kept], profile.counts[kept]])
    numbers = np.arange(len(frames)).astype(object)  # equal ones then share their memory
    samples = list(map(tuple, rows.tolist()))
    positions = {frame: at for at, frame in enumerate(frames)} if profile.lines else {}
    lines = [
        (positions[frame], line, count) for (frame, line), count in profile.scaled_lines().items() if frame in positions
    ]
    return {
        "service": service,
        "origin": profile.origin,
        "revision": profile.revision,
        "labels": dict(profile.labels),
        "period_ns": profile.period_ns,
        "frames": [frame.encode(errors="replace").decode() for frame in frames],  # a file name may be any bytes
        **shared,
        "stacks": [numbers.take(flat[start:end]).tolist() for start, end in pairwise(offsets.tolist())],
        **({"samples": samples} if profile.type == "cpu" else {"type": profile.type, "values": samples}),
        **({"lines": lines} if lines else {}),
    }


def read_batch(data: bytes, name: str) -> Batch:
    return batch_of(*parse_numbers(data, name), name)


def parse_numbers(data: bytes, name: str) -> tuple[bytes, list[NumberLists]]:
    """The slow half of reading a batch. Returns its JSON without the large lists of numbers, and those."""
    check_json_size(text := _inflated(data, name), name)
    return lifted(text, _LISTS)


def batch_of(rest: bytes, lists: list[NumberLists], name: str) -> Batch:
    try:
        batch = Batch.model_validate_json(rest, context=lists)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        where = f" at {'.'.join(map(str, fault['loc']))[:80]!r}" if fault["loc"] else ""
        remedy = "Send what `perfsift agent` of this version writes."
        raise InputError(f"this is not a batch of version 1 or 2{where} ({fault['msg']})", remedy, name) from None
    for type, total in batch.totals.items():
        if total > MAX_SAMPLES:
            unit = PROFILE_TYPES[type].value_unit
            raise TooLargeError(f"it holds more than {MAX_SAMPLES:.1e} {unit}", f"Give counts of {unit}.", name)
    if (depth := sum(profile.depth for profile in batch.profiles)) > MAX_VALUES:
        raise TooLargeError(f"its stacks spell out to more than {MAX_VALUES:,} frames", _SEND_LESS, name)
    longest = max((profile.longest_frame for profile in batch.profiles), default=0)
    could_be_long = depth * longest > MAX_STACK_TEXT
    if could_be_long and sum(profile.stack_text() for profile in batch.profiles) > MAX_STACK_TEXT:
        raise TooLargeError(f"its stacks spell out to more than {MAX_STACK_TEXT >> 20} MiB", _SEND_LESS, name)
    if len(batch.days) > MAX_DAYS:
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
