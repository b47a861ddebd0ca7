"""Finds and parses `hunter.yaml` or `otava.yaml`, with the environment's variables filled in."""

import os
import re
from pathlib import Path
from typing import Any

import yaml

from perfsift.core.errors import ConfigError
from perfsift.core.source import Source

UNSET = re.compile(r"\$\{(\w+)\}")  # what a variable without a value leaves behind

_VARIABLE = re.compile(r"\$\{(\w+)(?:(:?)[-=]([^{}\n]*))?\}|\$([A-Za-z_]\w*)")
_STAND_IN = re.compile("\ue000(\\d+)\ue000")
_HOME_FILES = ("~/.otava/otava.yaml", "~/.otava/conf.yaml", "~/.hunter/hunter.yaml", "~/.hunter/conf.yaml")


def find_settings(named: Path | None) -> tuple[Path, bool]:
    """The file, and whether it is Hunter's."""
    if not named and not os.environ.get("OTAVA_CONFIG") and os.environ.get("HUNTER_CONFIG"):
        return Path(os.environ["HUNTER_CONFIG"]), True
    usual = (Path(name).expanduser() for name in (*_HOME_FILES, "otava.yaml", "hunter.yaml"))
    if not (found := named or os.environ.get("OTAVA_CONFIG") or next(filter(Path.is_file, usual), None)):
        raise ConfigError("there is no otava.yaml or hunter.yaml", "Name it with --config-file, or in OTAVA_CONFIG.")
    path = Path(found)
    return path, path.name.startswith("hunter") or path.parent.name == ".hunter"


def parse_settings(path: Path, is_hunter: bool) -> dict[str, Any]:
    """Every scalar is text. A variable's value is put in after parsing, so that it cannot change the structure."""
    values: list[str] = []

    def set_aside(variable: re.Match[str]) -> str:
        values.append(_value(variable, is_hunter))
        return f"\ue000{len(values) - 1}\ue000"

    def construct_text(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> str:
        return _STAND_IN.sub(lambda found: values[int(found[1])], str(loader.construct_scalar(node)))

    class Loader(yaml.SafeLoader):
        pass

    for kind in ("str", "bool", "int", "float", "timestamp", "value"):
        Loader.add_constructor(f"tag:yaml.org,2002:{kind}", construct_text)
    text = Source.read(path).text().replace("\ue000", "")
    try:
        document = yaml.load(_VARIABLE.sub(set_aside, text), Loader) or {}
    except (yaml.YAMLError, RecursionError) as error:
        # The error's whole text quotes the line, which may hold a password.
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", type(error).__name__)
        place = f"{path}:{mark.line + 1}" if mark else str(path)
        raise ConfigError(f"this is not valid YAML ({problem})", "Check its indents and quotes.", place) from None
    if not isinstance(document, dict):
        raise ConfigError("these are not Otava's settings", "Give a map with the key `tests`.", str(path))
    return document


def _value(variable: re.Match[str], is_hunter: bool) -> str:
    braced, colon, default, bare = variable.groups()
    value = os.environ.get(braced or bare)
    if default is not None and (value is None or (colon and not value)):
        return default
    if value is None:
        return "" if is_hunter and braced else variable[0]
    return value
