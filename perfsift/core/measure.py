"""What a series measures: its type, name, unit, direction and noise model.

A new type of profile begins here; docs/architecture.md has the steps.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

ProfileType = Literal["cpu", "wall", "wait", "memory", "alloc", "heap", "requests", "resident"]
CostType = Literal["cpu", "wall", "wait", "memory", "alloc", "heap"]
MeasureType = Literal[ProfileType, "metric", "benchmark"]

# "counts" are events out of an exposure, with Poisson noise or more. "readings" are numbers whose noise is learnt.
NoiseKind = Literal["counts", "readings"]


class ProfileTraits(NamedTuple):
    name: str  # of a subroutine's series, as reports and JSON give it
    value_unit: str  # of the number that a profile has for each stack
    noise: NoiseKind
    noun: str = ""  # for what it measures, in a sentence

    @property
    def title(self) -> str:
        return self.noun[:1].upper() + self.noun[1:]


PROFILE_TYPES: dict[ProfileType, ProfileTraits] = {
    "cpu": ProfileTraits("gcpu", "samples", "counts", "CPU time"),
    "wall": ProfileTraits("wall", "samples", "readings", "wall-clock time"),
    "wait": ProfileTraits("wait", "microseconds", "readings", "waiting"),
    "memory": ProfileTraits("memory", "bytes", "readings", "growth of memory"),
    "alloc": ProfileTraits("alloc", "bytes", "readings", "allocation"),
    "heap": ProfileTraits("heap", "bytes", "readings", "memory in use"),
    "requests": ProfileTraits("requests", "requests", "counts"),
    "resident": ProfileTraits("resident", "bytes", "readings"),
}
SAMPLE_SIZES = {"samples": 1, "microseconds": 10_000, "bytes": 65_536}  # what one sample mostly stands for, at least
# Requests are sent and stored as a profile of endpoints, but are the work done and no cost. See `core/requests.py`.
# Resident sizes are readings of processes, and have no code. See `core/resident.py`.
COST_TYPES: tuple[ProfileType, ...] = tuple(type for type in PROFILE_TYPES if type not in ("requests", "resident"))


@dataclass(frozen=True)
class Measure:
    """What the levels of a series, or of a regression in it, stand for. Values of two measures are never added."""

    type: MeasureType
    name: str  # such as "gcpu", "latency" or "time"
    unit: str = ""  # of the levels; CPU time's are shares of its total, and have none
    higher_is_better: bool = False

    @classmethod
    def of_profile(cls, type: ProfileType) -> Self:
        return cls(type, PROFILE_TYPES[type].name)

    @property
    def has_stacks(self) -> bool:
        """Whether it comes from profiles, so that its series are named by frames and have callers and flame graphs."""
        return self.type in PROFILE_TYPES

    @property
    def is_share(self) -> bool:
        """Whether its levels are shares of the service's CPU, and not amounts in `unit`."""
        return self.type == "cpu"

    @property
    def kind(self) -> Literal["profile", "metric", "benchmark"]:
        """The `kind` of the JSON outputs."""
        return "metric" if self.type == "metric" else "benchmark" if self.type == "benchmark" else "profile"

    @property
    def level_unit(self) -> str | None:
        """The unit to print after a level, or None where levels are shares, which are printed as percentages."""
        return None if self.is_share else self.unit

    @property
    def is_binned(self) -> bool:
        """Whether its points are bins of equal width. A benchmark's are runs, at any times."""
        return self.type != "benchmark"

    @property
    def noise(self) -> NoiseKind:
        return "readings" if self.type == "metric" or self.type == "benchmark" else PROFILE_TYPES[self.type].noise

    @property
    def sign(self) -> int:
        """1 or -1: levels times this rise when things get worse."""
        return -1 if self.higher_is_better else 1


CPU = Measure.of_profile("cpu")
