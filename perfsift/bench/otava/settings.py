"""Finds and reads `hunter.yaml` or `otava.yaml`: tests, groups and services. A fault matters only once it is used."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import ValidationError

from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.services import SERVICE_KEYS, flag_of
from perfsift.core.errors import ConfigError
from perfsift.core.source import Source

NO_BIGQUERY = ConfigError("perfsift does not support BigQuery", "Export the query's rows as CSV, and use `type: csv`.")
UNSET = re.compile(r"\$\{(\w+)\}")  # what a variable without a value leaves behind

_VARIABLE = re.compile(r"\$\{(\w+)(?:(:?)[-=]([^{}\n]*))?\}|\$([A-Za-z_]\w*)")
_STAND_IN = re.compile("\ue000(\\d+)\ue000")
_HOME_FILES = ("~/.otava/otava.yaml", "~/.otava/conf.yaml", "~/.hunter/hunter.yaml", "~/.hunter/conf.yaml")


@dataclass(frozen=True)
class Settings:
    path: Path
    is_hunter: bool
    document: Mapping[str, Any] = field(repr=False)
    flags: Mapping[str, str | None] = field(repr=False)  # by key, such as `postgres.port`

    @classmethod
    def load(cls, named: Path | None, flags: Mapping[str, str | None]) -> Self:
        path, is_hunter = find_settings(named)
        return cls(path, is_hunter, parse_settings(path, is_hunter), flags)

    def section(self, name: str) -> Mapping[str, Any]:
        return self._map(self.document.get(name), name)

    def group(self, name: str) -> list[str]:
        if name not in self.section("test_groups"):
            raise self._error(f"there is no group {name!r}", "`list-groups` shows those that there are.")
        members = self._names(self.section("test_groups")[name], f"test_groups.{name}")
        if unknown := [member for member in members if member not in self.section("tests")]:
            raise self._error(f"there is no test {unknown[0]!r}", "Define it, or drop it.", f"test_groups.{name}")
        return members

    def test_names(self, names: Sequence[str]) -> list[str]:
        """Return the tests that these names of tests and groups stand for. A group hides a test of the same name."""
        groups, tests = self.section("test_groups"), self.section("tests")
        if unknown := [name for name in names if name not in groups and name not in tests]:
            raise self._error(f"there is no test or group {unknown[0]!r}", "`list-tests` shows those that there are.")
        return [test for name in names for test in (self.group(name) if name in groups else [name])]

    def test(self, name: str) -> Definition:
        """Return a test's validated definition, merged with the templates that it inherits."""
        if name not in self.section("tests"):
            raise self._error(f"there is no test {name!r}", "`list-tests` shows those that there are.")
        key = f"tests.{name}"
        written, templates = self._map(self.section("tests")[name], key), self.section("templates")
        inherited = self._names(written.get("inherit"), f"{key}.inherit")
        if unknown := [template for template in inherited if template not in templates]:
            raise self._error(f"there is no template {unknown[0]!r}", "Define it under `templates`.", key)
        parts = [self._map(templates[template], f"templates.{template}") for template in inherited]
        try:
            test = Definition.model_validate(reduce(_merged, [*parts, written], {}) | {"name": name})
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, [key, *first["loc"]]))
            raise self._error(first["msg"][0].lower() + first["msg"][1:], "Correct it.", place) from None
        except RecursionError:
            raise self._error("this test contains itself", "Check its anchors.", key) from None
        if test.type == "bigquery":
            raise NO_BIGQUERY
        if missing := test.missing_keys():
            raise self._error(f"`{missing[0]}` is missing", f"A test of type {test.type} needs it.", key)
        self._check_variables(test.model_dump_json(), key)
        return test

    def service(self, key: str, default: str | None = None) -> str:
        """Return a service's setting, from a flag, else the environment, else the file. Hunter puts the file second."""
        section, _, name = key.partition(".")
        if not isinstance(written := self.section(section).get(name) or "", str):
            raise self._error("this must be a single value", "Put it in quotes.", key)
        variable = os.environ.get(SERVICE_KEYS[key])
        if given := self.flags.get(key) or (None if self.is_hunter and written else variable):
            return given
        self._check_variables(written, key)
        if not written and default is None:
            raise self._error(f"`{key}` is not set", f"Set it here, in {SERVICE_KEYS[key]} or with {flag_of(key)}.")
        return written or default or ""

    def _check_variables(self, text: str, key: str) -> None:
        if unset := UNSET.search(text):
            raise self._error(f"the variable {unset[1]} is not set", "Set it in the environment.", key)

    def _map(self, value: Any, key: str) -> Mapping[str, Any]:
        if value and not (isinstance(value, dict) and all(isinstance(name, str) for name in value)):
            raise self._error("this must be a map", "Write `name: value` lines under it.", key)
        return value or {}

    def _names(self, value: Any, key: str) -> list[str]:
        names = value if isinstance(value, list) else [value] if value else []
        if not all(isinstance(name, str) for name in names):
            raise self._error("this must be a list of names", "Write it as [one, other].", key)
        return names

    def _error(self, cause: str, remedy: str, key: str = "") -> ConfigError:
        return ConfigError(cause, remedy, f"{self.path}: {key}" if key else str(self.path))


def _merged(earlier: Any, later: Any) -> Any:
    """Return two settings merged: maps recursively and lists joined. A later scalar wins, unless it is null."""
    if isinstance(later, dict):
        merged = dict(earlier) if isinstance(earlier, dict) else {}
        for key, value in later.items():
            if value is not None or key not in Definition.model_fields:
                merged[key] = _merged(merged[key], value) if key in merged else value
        return merged
    if isinstance(earlier, list) and isinstance(later, list):
        return earlier + later
    return earlier if later is None else later


def find_settings(named: Path | None) -> tuple[Path, bool]:
    """Return the settings file, and whether it is Hunter's."""
    if not named and not os.environ.get("OTAVA_CONFIG") and os.environ.get("HUNTER_CONFIG"):
        return Path(os.environ["HUNTER_CONFIG"]), True
    usual = (Path(name).expanduser() for name in (*_HOME_FILES, "otava.yaml", "hunter.yaml"))
    if not (found := named or os.environ.get("OTAVA_CONFIG") or next(filter(Path.is_file, usual), None)):
        raise ConfigError("there is no otava.yaml or hunter.yaml", "Name it with --config-file, or in OTAVA_CONFIG.")
    path = Path(found)
    return path, path.name.startswith("hunter") or path.parent.name == ".hunter"


def parse_settings(path: Path, is_hunter: bool) -> dict[str, Any]:
    """Return the file's content, with every scalar as text.

    Variables are filled in after parsing, so that a value cannot change the structure.
    """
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
