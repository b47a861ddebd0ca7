"""The settings of `pipeline.yaml`, with their defaults. `config_file` reads them."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from perfsift.units import DAY, MINUTE, format_duration, parse_duration, parse_share

DEFAULT_BIN = 10 * MINUTE
DEFAULT_THRESHOLD = 0.0005
MIN_HISTORY_BINS = 12  # fewer say too little about a series' noise
_LONGEST = 3653 * DAY
MAX_WINDOW_BINS = 100_000

# In bins, so that they suit any width. At ten minutes these are FBDetect's windows for small regressions (Table 1).
_DEFAULT_WINDOWS = {
    "short-term": {"every": 12, "history": 1440, "analysis": 24, "extended": 36},
    "long-term": {"every": 144, "history": 864, "analysis": 576, "extended": 72},
}


def _whole_seconds(value: object) -> int:
    seconds = parse_duration(str(value))
    if seconds % 1:
        raise ValueError(f"{value!r} is not a whole number of seconds; the finest is 1s")
    if seconds > _LONGEST:
        raise ValueError(f"{value!r} is over ten years; give a shorter time")
    return int(seconds)


def _share(value: object, most: float) -> float:
    if not 0 <= (share := parse_share(str(value))) <= most:
        raise ValueError(f"{value!r} is too large; give at most {most:.0%}")
    return share


def _located(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{path.parts[0]} is no user's home; give the whole path") from None


def _no_url(value: object) -> object:
    if "://" in str(value):
        raise ValueError(f"{value!r} is an address; give a path on this machine")
    return value


Duration = Annotated[int, BeforeValidator(_whole_seconds)]
Share = Annotated[float, BeforeValidator(lambda value: _share(value, 1))]
Relative = Annotated[float, BeforeValidator(lambda value: _share(value, 100))]
Name = Annotated[str, Field(min_length=1)]
LocalPath = Annotated[Path, BeforeValidator(_no_url), AfterValidator(_located)]


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)


Method = Literal["call-tree", "fbdetect"]
OptionalStage = Literal["traffic", "seasonality", "went-away", "attribution", "cost-shift", "som", "pairwise"]


class MergeRule(_Settings):
    """Two regressions that began together are one if they are at least this alike in every way that is set."""

    correlation: float | None = Field(default=None, ge=0, le=1)
    name: float | None = Field(default=None, ge=0, le=1)
    stacks: float | None = Field(default=None, ge=0, le=1)
    cause: float | None = Field(default=None, ge=0, le=1)

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError("an empty rule would merge everything; set correlation, name, stacks or cause")
        return self


class Scan(_Settings):
    """One way of looking at a service. Its windows lie end to end, and the last ends at the time of the scan."""

    name: Name
    kind: Literal["short-term", "long-term"] = "short-term"
    threshold: Share | None = None
    relative_threshold: Relative | None = None
    every: Duration = Field(gt=0)
    history: Duration = Field(gt=0)
    analysis: Duration = Field(gt=0)
    extended: Duration
    method: Method = "call-tree"
    skip: tuple[OptionalStage, ...] = ()
    false_discovery_rate: Share = Field(default=0.01, gt=0)
    merge: tuple[MergeRule, ...] | None = None

    def uses(self, stage: OptionalStage) -> bool:
        return stage not in self.skip

    @property
    def span(self) -> int:
        return self.history + self.analysis + self.extended

    @property
    def least_change(self) -> float:
        """The smallest rise worth a report, as a share of the service's CPU."""
        if self.threshold is None:
            return DEFAULT_THRESHOLD if self.relative_threshold is None else 0.0
        return self.threshold

    def least_change_at(self, level: float) -> float:
        return max(self.least_change, (self.relative_threshold or 0) * level)


def _selective(pattern: str) -> str:
    if not re.sub(r"\[.+?\]", "", pattern).strip("*?/ "):
        raise ValueError(f"{pattern!r} does not single out any process; put a name in it")
    return pattern


def _from_the_root(pattern: str) -> str:
    if not pattern.startswith(("/", "*")):
        raise ValueError(f"{pattern!r} can match no path; begin it with / or *")
    return pattern


Pattern = Annotated[str, AfterValidator(_selective)]


class ProcessRule(_Settings):
    """A process is a service's if it fits every pattern that is set."""

    command: Pattern | None = None
    executable: Pattern | None = None
    unit: Pattern | None = None
    cgroup: Annotated[Pattern, AfterValidator(_from_the_root)] | None = None

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError("an empty rule names no process; set command, executable, unit or cgroup")
        return self


class RevisionSource(_Settings):
    """Where a process's revision is written. The file is as the process sees it."""

    env: Name | None = None
    file: Name | None = None


class Service(_Settings):
    repo: LocalPath | None = None
    changes: LocalPath | None = None
    cores: float | None = Field(default=None, gt=0, allow_inf_nan=False, strict=True)
    roots: tuple[str, ...] = ()
    processes: tuple[ProcessRule, ...] = ()
    revision: RevisionSource = RevisionSource()
    domains: dict[str, tuple[str, ...]] = {}
    bin: Duration = Field(default=DEFAULT_BIN, gt=0)
    scans: tuple[Scan, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _fill_in_scans(cls, given: Any) -> Any:
        given = {} if given is None else given
        if not isinstance(given, dict):
            return given
        try:
            width = _whole_seconds(given["bin"]) or DEFAULT_BIN
        except (KeyError, ValueError):  # a wrong width is reported by its own field
            width = DEFAULT_BIN
        scans = given.get("scans")
        if scans is None:
            scans = [{"name": "steps"}, {"name": "creep", "kind": "long-term"}]
        if isinstance(scans, list):
            scans = [_with_default_windows(scan, width) if isinstance(scan, dict) else scan for scan in scans]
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


def _with_default_windows(scan: dict[str, Any], width: int) -> dict[str, Any]:
    bins = _DEFAULT_WINDOWS.get(str(scan.get("kind")), _DEFAULT_WINDOWS["short-term"])
    defaults = {key: count * width for key, count in bins.items()}
    try:
        defaults["every"] = min(defaults["every"], _whole_seconds(scan["analysis"]) // 2) or 1
    except (KeyError, ValueError):
        defaults["every"] = bins["every"] * width
    return {key: f"{seconds}s" for key, seconds in defaults.items()} | scan


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


_HOST = r"(\[[\da-fA-F:.]+\]|(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)"


def _address(value: object) -> Address | None:
    if value is False or value == "off":  # YAML reads a bare `off` as false
        return None
    if not (found := re.fullmatch(rf"(?:{_HOST}:)?(\d{{1,5}})", str(value), re.ASCII)) or int(found[2]) > 65535:
        raise ValueError(f"{value!r} is not an address; write a port, one such as 127.0.0.1:7421, or off")
    return Address((found[1] or "127.0.0.1").strip("[]"), int(found[2]))


def _url(text: str) -> str:
    found = re.fullmatch(rf"https?://{_HOST}(?::(\d{{1,5}}))?(/[\w./~%-]*)?", text, re.ASCII)
    if not found or int(found[2] or 0) > 65535:
        raise ValueError("this is not a server's URL; write one such as http://10.0.0.5:7420, without a password")
    return text


def _bytes(value: object) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMG])(I?)B?", str(value).upper())
    if not found or not float(found[1]):
        raise ValueError(f"{value!r} is not a size; write a number and a unit, such as 500kB, 256MB or 1GiB")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** ("KMG".index(found[2]) + 1))


class Agent(_Settings):
    server: Annotated[str, AfterValidator(_url)] | None = None
    rate: int = Field(default=99, ge=1, le=1000, strict=True)
    sampler: Literal["auto", "libbpf", "bcc", "py-spy"] = "auto"
    interval: Duration = Field(default=MINUTE, gt=0)
    spool: LocalPath = Field(default=Path("spool"), validate_default=True)
    spool_size: Annotated[int, BeforeValidator(_bytes)] = 256_000_000
    metrics: Annotated[Address | None, BeforeValidator(_address)] = Address("127.0.0.1", 7421)


class Config(_Settings):
    store: LocalPath = Field(default=Path("store"), validate_default=True)
    executor: Literal["auto", "ray", "local"] = "auto"
    agent: Annotated[Agent, BeforeValidator(lambda given: {} if given is None else given)] = Agent()
    services: Annotated[dict[Name, Service], BeforeValidator(lambda given: {} if given is None else given)] = {}

    @model_validator(mode="before")
    @classmethod
    def _fill_in_agent(cls, given: Any) -> Any:
        """A default would not know the folder that its paths are relative to."""
        return {"agent": None} | given if isinstance(given, dict) else given

    def service(self, name: str) -> Service:
        """A service's settings; one that is not listed has the defaults."""
        return self.services.get(name) or Service()
