"""The settings of one service."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from perfsift.config.agent import ProcessRule, RevisionSource
from perfsift.config.metrics import Metrics
from perfsift.config.releases import Check, RequestSource
from perfsift.config.remotes import RepositoryLocation
from perfsift.config.scans import MAX_WINDOW_BINS, MIN_HISTORY_BINS, Scan, with_default_windows
from perfsift.config.scraping import Scrape
from perfsift.config.values import Duration, LocalPath, Name, Settings, Size, whole_seconds
from perfsift.core.budget import DEFAULT_MEMORY, LEAST_MEMORY
from perfsift.core.costs import Cost
from perfsift.core.units import MINUTE, format_duration

DEFAULT_BIN = 10 * MINUTE


def _enough_memory(size: int) -> int:
    if size < LEAST_MEMORY:
        raise ValueError(f"too few stacks would fit for right answers; give it {LEAST_MEMORY // 10**6}MB or more")
    return size


def _commit_url(text: str) -> str:
    if not text.startswith(("http://", "https://")) or "{commit}" not in text:
        raise ValueError(f"{text!r} is not a commit's URL; write one such as https://git.example/shop/{{commit}}")
    return text


class Service(Settings):
    repo: RepositoryLocation | None = None
    changes: LocalPath | None = None
    commit_url: Annotated[str, AfterValidator(_commit_url)] | None = None
    cores: float | None = Field(default=None, gt=0, allow_inf_nan=False, strict=True)
    core_price: float | None = Field(default=None, gt=0, allow_inf_nan=False, strict=True)  # for a month
    currency: Name = "USD"
    roots: tuple[str, ...] = ()
    processes: tuple[ProcessRule, ...] = ()
    revision: RevisionSource = RevisionSource()
    domains: dict[str, tuple[str, ...]] = {}
    metrics: Metrics = ()
    requests: RequestSource | None = None
    check: Check = Check()
    scrape: tuple[Scrape, ...] = ()
    bin: Duration = Field(default=DEFAULT_BIN, gt=0)
    memory: Annotated[Size, AfterValidator(_enough_memory)] = DEFAULT_MEMORY  # for its stacks, wherever they are read
    scans: tuple[Scan, ...] = ()

    def priced(self, cost: Cost, share: float) -> Cost:
        """Return the cost of this share of the service's CPU with its price. `cores` overrules what was sampled."""
        return cost.priced(self.cores and self.cores * share, self.core_price, self.currency)

    @model_validator(mode="before")
    @classmethod
    def _fill_in_scans(cls, given: Any) -> Any:
        given = {} if given is None else given
        if not isinstance(given, dict):
            return given
        try:
            width = whole_seconds(given["bin"]) or DEFAULT_BIN
        except (KeyError, ValueError):  # a wrong width is reported by its own field
            width = DEFAULT_BIN
        scans = given.get("scans")
        if scans is None:
            scans = [{"name": "steps"}, {"name": "creep", "kind": "long-term"}]
        if isinstance(scans, list):
            scans = [with_default_windows(scan, width) if isinstance(scan, dict) else scan for scan in scans]
        return given | {"scans": scans}

    @model_validator(mode="after")
    def _check_scans(self) -> Self:
        names = [scan.name for scan in self.scans]
        width = format_duration(self.bin)
        for scan in self.scans:
            if names.count(scan.name) > 1:
                raise ValueError(f"two scans are named {scan.name!r}; give each a name of its own")
            if scan.analysis < self.bin or scan.history < MIN_HISTORY_BINS * self.bin:
                raise ValueError(
                    f"scan {scan.name!r} is too short for bins of {width}; make `history` at least "
                    f"{MIN_HISTORY_BINS} bins and `analysis` at least one, or set a finer `bin`"
                )
            if scan.span > MAX_WINDOW_BINS * self.bin:
                raise ValueError(
                    f"scan {scan.name!r} spans more than {MAX_WINDOW_BINS:,} bins of {width}; "
                    "shorten its windows, or set a wider `bin`"
                )
            if scan.every > scan.analysis:
                raise ValueError(
                    f"scan {scan.name!r} would skip the changes between its analysis windows; "
                    "make `every` no longer than `analysis`"
                )
        return self
