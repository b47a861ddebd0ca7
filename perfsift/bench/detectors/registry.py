"""The registry of all detectors. A detector's module is imported only when it is asked for."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from perfsift.bench.detectors.settings import Grid
from perfsift.bench.detectors.trained import Trained
from perfsift.core.errors import InputError
from perfsift.core.optional import absence, is_left_out
from perfsift.detect.interface import Detector

DEFAULT, ONLINE_DEFAULT = "default", "network"
_TRAINED = "trained:Trained"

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
    "zero": "baselines:Zero",
    "periodic": "baselines:Periodic",
    "network": _TRAINED,
    "forest": _TRAINED,
    "vote": _TRAINED,
    "cusum": _TRAINED,
    "ewma": _TRAINED,
    "robust-aewma": _TRAINED,
    "aff": _TRAINED,
    "dispersion-cusum": _TRAINED,
    "adwin": _TRAINED,
    "kswin": _TRAINED,
    "scan-b": _TRAINED,
    "newma": _TRAINED,
    "kernel-cpd": _TRAINED,
    "energy": _TRAINED,
    "depth": _TRAINED,
    "anderson-darling": _TRAINED,
    "density": _TRAINED,
    "robust-normal": _TRAINED,
}


def choose(
    method: str | None, settings: Mapping[str, object], online: bool = False, model: Path | None = None
) -> tuple[str, Detector]:
    """Return the name to report and the detector for the flags --method, --set, --online and --model."""
    name = method or DEFAULT
    if online and name == DEFAULT:
        return method or "online", create(ONLINE_DEFAULT, settings, model)
    if online and not is_online(name):
        remedy = "Leave out --online, or choose a method that can watch a stream, such as network, bocpd or shewhart."
        raise InputError(f"the method {name} needs the whole series, so it cannot run online", remedy, "--method")
    return name, create(name, settings, model)


def create(name: str, settings: Mapping[str, object] | None = None, model: Path | None = None) -> Detector:
    """Return a detector. Values of `settings` may be text, and `model` replaces a trained method's shipped model."""
    if is_trained(name):
        from perfsift.detect.online.opening import open_monitors

        if settings:
            remedy = "Leave out --set; `perfsift train` fits it to your data."
            raise InputError(f"the method {name} has no settings", remedy)
        return Trained(open_monitors(name, model))
    known = defaults(name)
    if model:
        raise InputError(f"the method {name} takes no model", "Add --online and leave out --method.", str(model))
    chosen = {key.replace("-", "_"): value for key, value in (settings or {}).items()}
    remedy = f"Its settings are {', '.join(f'{key}={value}' for key, value in known.items())}."
    remedy = remedy if known else "It has no settings."
    if unknown := sorted(chosen.keys() - known.keys()):
        raise InputError(f"the method {name} has no setting {unknown[0]!r}", remedy)
    try:
        detector: Detector = _class(name)(**{key: _parsed(known[key], value, key) for key, value in chosen.items()})
    except ValueError as error:
        raise InputError(f"for the method {name}, {error}", remedy) from None
    return detector


def defaults(name: str) -> dict[str, object]:
    """Return the method's settings with their default values."""
    return settings_of(_class(name))


def settings_of(detector: Any) -> dict[str, object]:
    """Return the fields of a detector or its class that a command line can set."""
    values = {field.name: getattr(detector, field.name, None) for field in dataclasses.fields(detector)}
    return {name: value for name, value in values.items() if isinstance(value, bool | int | float | str)}


def is_online(name: str) -> bool:
    """Return whether the method is an `OnlineDetector`."""
    return hasattr(_class(name), "monitor")


def is_trained(name: str) -> bool:
    """Return whether the method takes a model from `perfsift train` in place of settings."""
    return DETECTORS.get(name) == _TRAINED


def grid(name: str) -> Grid:
    """Return the values of each setting that `evaluate --search` tries."""
    return getattr(_class(name), "GRID", {})


def _class(name: str) -> Any:
    if name not in DETECTORS:
        close = difflib.get_close_matches(name.lower(), DETECTORS, 1)
        remedy = "".join(f"Did you mean {match}? " for match in close) + f"The methods are {', '.join(DETECTORS)}."
        raise InputError(f"there is no method {name!r}", remedy)
    module, _, attribute = DETECTORS[name].partition(":")
    try:
        return getattr(import_module(f"{__package__}.{module}"), attribute)
    except ModuleNotFoundError as error:
        if not is_left_out(library := str(error.name)):
            raise
        raise absence(f"the method {name}", library, "Or choose another method, such as the default.") from None


def _parsed(default: object, value: object, key: str) -> object:
    """Return `value` parsed as the type of `default`. A number may be a percentage."""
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
