"""The records of benchmark results, as every reader yields them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from perfsift.model import Floats


@dataclass(frozen=True)
class Run:
    """What is known of one row of results."""

    label: str = ""  # the run's number or name, or its file
    time: int | None = None
    revision: str | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Measurements:
    """One metric, run by run, oldest first. A run without a value is NaN."""

    source: str
    metric: str
    values: Floats
    runs: Sequence[Run]
    unit: str = ""
    higher_is_better: bool = False
    replicates: Sequence[Floats] | None = None  # for each run, the trials that its value sums up
