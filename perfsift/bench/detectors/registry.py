"""Every detector by its name. A module is imported only when its detector is asked for."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from perfsift.bench.detectors.settings import Grid
from perfsift.core.errors import InputError
from perfsift.core.optional import absence, is_left_out
from perfsift.detect.interface import Detector

DEFAULT = "default"

# Each is `module:Class` in this package.
DETECTORS = {
    DEFAULT: "default:Default",
    "hunter": "hunter:Hunter",
    "e-divisive": "hunter:EDivisive",
    "fbdetect": "cusum:Cusum",
    "perfherder": "perfherder:Perfherder",
    "amoc": "partitioning:AtMostOneChange",
    "binseg": "partitioning:BinarySegmentation",
    "pelt": "partitioning:Pelt",
    "segneigh": "partitioning:SegmentNeighbourhoods",
    "kcpa": "partitioning:Kcpa",
    "cpnp": "nonparametric:Cpnp",
    "mongodb": "nonparametric:MongoDb",
    "rfpop": "nonparametric:Rfpop",
    "wbs": "nonparametric:WildBinarySegmentation",
    "welch": "hybrids:Welch",
    "mwu": "hybrids:MannWhitney",
    "ks": "hybrids:KolmogorovSmirnov",
    "cvm": "hybrids:CramerVonMises",
    "levene": "hybrids:Levene",
    "bocpd": "bocpd:Bocpd",
    "cusum-chart": "control_charts:CusumChart",
    "ewma-chart": "control_charts:EwmaChart",
    "shewhart": "control_charts:Shewhart",
    "sprt": "control_charts:Sprt",
    "page-hinkley": "drift:PageHinkley",
    "adwin-river": "drift:Adwin",
    "kswin-river": "drift:Kswin",
    "cvmwin": "drift:Cvmwin",
    "vote-offline": "voting:OfflineVote",
    "vote-online": "voting:OnlineVote",
    "vote-hybrid": "voting:HybridVote",
    "perfherder-or-vote": "voting:PerfherderOrVote",
    "zero": "cusum:Zero",
    "periodic": "control_charts:Periodic",
}


def create(name: str, settings: Mapping[str, object] | None = None) -> Detector:
    """A detector with some of its settings changed. Their values may be text, as on a command line."""
    known = defaults(name)
    chosen = {key.replace("-", "_"): value for key, value in (settings or {}).items()}
    remedy = f"Its settings are {', '.join(f'{key}={value}' for key, value in known.items())}."
    remedy = remedy if known else "It has no settings."
    if unknown := sorted(chosen.keys() - known.keys()):
        raise InputError(f"the method {name} has no setting {unknown[0]!r}", remedy)
    try:
        detector: Detector = _class(name)(**{key: _like(known[key], value, key) for key, value in chosen.items()})
    except ValueError as error:
        raise InputError(f"for the method {name}, {error}", remedy) from None
    return detector


def defaults(name: str) -> dict[str, object]:
    return settings_of(_class(name))


def settings_of(detector: Any) -> dict[str, object]:
    """The settings that text can give, of a detector or of its class."""
    values = {field.name: getattr(detector, field.name, None) for field in dataclasses.fields(detector)}
    return {name: value for name, value in values.items() if isinstance(value, bool | int | float | str)}


def is_streaming(name: str | None) -> bool:
    """Whether the detector can also watch values as they come."""
    return name in DETECTORS and hasattr(_class(name), "monitor")


def grid(name: str) -> Grid:
    return getattr(_class(name), "GRID", {})


def _class(name: str) -> Any:
    if name not in DETECTORS:
        close = difflib.get_close_matches(name.lower(), DETECTORS, 1)
        remedy = "".join(f"Did you mean {one}? " for one in close) + f"The methods are {', '.join(DETECTORS)}."
        raise InputError(f"there is no method {name!r}", remedy)
    module, _, attribute = DETECTORS[name].partition(":")
    try:
        return getattr(import_module(f"{__package__}.{module}"), attribute)
    except ModuleNotFoundError as error:
        if not is_left_out(library := str(error.name)):
            raise
        raise absence(f"the method {name}", library, "Or choose another method, such as the default.") from None


def _like(default: object, value: object, key: str) -> object:
    """`value` as the type of `default`."""
    text = str(value).strip()
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if text.lower() not in ("true", "false"):
            raise ValueError(f"{key} must be true or false, not {text!r}")
        return text.lower() == "true"
    try:
        number = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        number = math.nan
    whole = isinstance(default, int)
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise ValueError(f"{key} must be a {'whole ' if whole else ''}number, not {text!r}")
    return int(number) if whole else number
