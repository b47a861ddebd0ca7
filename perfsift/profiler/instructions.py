"""The name and the unwind rule of native code, and the ranges of addresses that share them."""

import bisect
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from perfsift.ebpf.abi import Rule, Step

T = TypeVar("T")

NO_RULE = Rule(Step.UNKNOWN)


class AddressRange(NamedTuple, Generic[T]):
    """A name or a rule, and the addresses that share it."""

    value: T
    start: int
    end: int


class Code(NamedTuple):
    frame: str
    rule: Rule


def row_at(starts: Sequence[int], rules: Sequence[Rule], address: int, end: int) -> AddressRange[Rule]:
    """Return the row for an address from its function's table, whose last row holds until `end`."""
    number = bisect.bisect_right(starts, address)
    return AddressRange(rules[number - 1], starts[number - 1], starts[number] if number < len(starts) else end)
