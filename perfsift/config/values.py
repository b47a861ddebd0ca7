"""The kinds of value that settings take. A validator raises `ValueError("cause; remedy")`."""

import re
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from perfsift.core.units import DAY, HOUR, parse_duration, parse_share

_LONGEST = 3653 * DAY


def whole_seconds(value: object) -> int:
    seconds = parse_duration(str(value))
    if seconds % 1:
        raise ValueError(f"{value!r} is not a whole number of seconds; the finest is 1s")
    if seconds > _LONGEST:
        raise ValueError(f"{value!r} is over ten years; give a shorter time")
    return int(seconds)


def _age(value: object) -> int:
    """Parse a retention time. `6m` is refused: people mean months, and minutes would delete their data."""
    if months := re.fullmatch(r"(\d{1,4}(?:\.\d+)?) ?m", str(value).strip(), re.IGNORECASE):
        days, hours = 30 * float(months[1]), max(float(months[1]) / 60, 1)
        raise ValueError(f"{value!r} would be minutes; write {days:g}d for months, or hours such as {hours:.0f}h")
    if (seconds := whole_seconds(value)) < HOUR:
        raise ValueError(f"{value!r} would keep next to nothing; give 1h or more, or leave the setting out")
    return seconds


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
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?([KMG])(I?)B?", str(value).upper())
    if not found or not float(found[1]):
        raise ValueError(f"{value!r} is not a size; write a number and a unit, such as 500kB, 256MB or 1GiB")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** ("KMG".index(found[2]) + 1))


Duration = Annotated[int, BeforeValidator(whole_seconds)]
Age = Annotated[int, BeforeValidator(_age)]
Share = Annotated[float, BeforeValidator(lambda value: _share(value, 1))]
Relative = Annotated[float, BeforeValidator(lambda value: _share(value, 100))]
Name = Annotated[str, Field(min_length=1)]
LocalPath = Annotated[Path, BeforeValidator(_no_url), AfterValidator(_located)]
Size = Annotated[int, BeforeValidator(_bytes)]
Url = Annotated[str, AfterValidator(_url)]
ListeningAddress = Annotated[Address | None, BeforeValidator(_address)]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)
