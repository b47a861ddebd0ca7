"""Tests, groups and services, from any of the three dialects. What is wrong matters only once it is used."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.services import SERVICE_KEYS, flag_of
from perfsift.bench.otava.settings_file import UNSET, find_settings, parse_settings
from perfsift.core.errors import ConfigError

NO_BIGQUERY = ConfigError("perfsift does not support BigQuery", "Export the query's rows as CSV, and use `type: csv`.")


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
        """A group hides a test of the same name."""
        groups, tests = self.section("test_groups"), self.section("tests")
        if unknown := [name for name in names if name not in groups and name not in tests]:
            raise self._error(f"there is no test or group {unknown[0]!r}", "`list-tests` shows those that there are.")
        return [test for name in names for test in (self.group(name) if name in groups else [name])]

    def test(self, name: str) -> Definition:
        if name not in self.section("tests"):
            raise self._error(f"there is no test {name!r}", "`list-tests` shows those that there are.")
        key = f"tests.{name}"
        own, templates = self._map(self.section("tests")[name], key), self.section("templates")
        inherited = self._names(own.get("inherit"), f"{key}.inherit")
        if unknown := [one for one in inherited if one not in templates]:
            raise self._error(f"there is no template {unknown[0]!r}", "Define it under `templates`.", key)
        parts = [self._map(templates[one], f"templates.{one}") for one in inherited]
        try:
            test = Definition.model_validate(reduce(_merged, [*parts, own], {}) | {"name": name})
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
        """A flag beats the environment, which beats the file. For Hunter the file comes before the environment."""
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
    """Maps merge, lists are joined, a later scalar wins, and null overrides nothing."""
    if isinstance(later, dict):
        merged = dict(earlier) if isinstance(earlier, dict) else {}
        for key, value in later.items():
            if value is not None or key not in Definition.model_fields:
                merged[key] = _merged(merged[key], value) if key in merged else value
        return merged
    if isinstance(earlier, list) and isinstance(later, list):
        return earlier + later
    return earlier if later is None else later
