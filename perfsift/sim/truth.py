"""What was planted in a simulated fleet, and its form in `planted.json`."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from perfsift.core.errors import InputError
from perfsift.core.units import format_time, parse_time

PLANTED_FILE = "planted.json"

_TIMES = ("start", "complete", "recovered")


@dataclass(frozen=True)
class Planted:
    """One event. Times are epoch seconds."""

    kind: str
    start: int
    complete: int  # when it had its full effect; later than `start` for a slow roll-out or a creep
    subroutines: tuple[str, ...]  # as `name (file)`; a report may name any one of them
    size: float = 0.0  # the share of the service's usual CPU that it adds; 0 for a look-alike
    gradual: bool = False
    cause: str | None = None  # a commit's hash or a config change's id
    recovered: int | None = None
    fix: str | None = None  # the commit by which it recovered


def write_planted(planted: Sequence[Planted], folder: Path) -> None:
    records = [
        {key: format_time(value) if key in _TIMES and value else value for key, value in asdict(event).items()}
        for event in planted
    ]
    (folder / PLANTED_FILE).write_text(json.dumps({"planted": records}, indent=1) + "\n")


def read_planted(folder: Path) -> list[Planted]:
    path, remedy = folder / PLANTED_FILE, "Name a folder that `perfsift simulate` wrote."
    try:
        records = json.loads(path.read_bytes())["planted"]
        for record in records:
            record.update({key: parse_time(record[key]) for key in _TIMES if record[key]})
            record["subroutines"] = tuple(record["subroutines"])
        return [Planted(**record) for record in records]
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror})", remedy, str(path)) from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError("this is not a list of planted events", remedy, str(path)) from error
