"""Loads a trained model, the shipped one or a user's, and makes monitors from it."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from pydantic import ValidationError

from perfsift.core.errors import InputError
from perfsift.detect import online
from perfsift.detect.interface import Monitor
from perfsift.detect.online.fusion import METHODS, Model
from perfsift.detect.online.monitor import FusedMonitor

DEFAULT = METHODS[0]
SHIPPED_MODEL = Path(online.__file__).with_name("model.json")
_LARGEST_MODEL = 16 << 20


def open_monitors(method: str | None = None, model: Path | None = None) -> Callable[[], Monitor]:
    """Return a factory of monitors for one of `METHODS`, with the shipped model unless `model` names another."""
    return partial(FusedMonitor, (read_model(model) if model else _shipped()).method(method or DEFAULT))


def read_model(path: Path) -> Model:
    """Return the validated model in a file that `perfsift train` wrote."""
    remedy = "Make one with `perfsift train`."
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_MODEL + 1)
    except OSError as error:
        raise InputError(f"cannot read the model ({error.strerror})", "Check the path.", str(path)) from error
    if len(data) > _LARGEST_MODEL:
        raise InputError(f"this is not a model: it is larger than {_LARGEST_MODEL >> 20} MB", remedy, str(path))
    try:
        return Model.model_validate_json(data.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        first = error.errors()[0]
        fault = ": ".join([*(str(key)[:40] for key in first["loc"][:2]), first["msg"].removeprefix("Value error, ")])
        raise InputError(f"this is not a model that this version can use ({fault})", remedy, str(path)) from error


@cache
def _shipped() -> Model:
    return read_model(SHIPPED_MODEL)
