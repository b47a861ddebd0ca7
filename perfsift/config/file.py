"""Reads `pipeline.yaml`, and says on which line it is wrong."""

import difflib
import re
import typing
from collections.abc import Sequence
from pathlib import Path

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from perfsift.config import Config
from perfsift.core.errors import ConfigError
from perfsift.core.text import NotTextError, decode

DEFAULT_FILE = Path("pipeline.yaml")

_EXPECTED = {
    "model_type": "keys with values",
    "dict_type": "keys with values",
    "tuple_type": "a list",
    "string_type": "text",
    "string_too_short": "some text",
    "float_type": "a number",
    "path_type": "a path",
    "is_instance_of": "a path",
    "greater_than": "more than zero",
}


class _Loader(yaml.SafeLoader):
    """Gives every error a line. No setting is a date, so a folder or a service that looks like one stays text."""

    def construct_object(self, node: yaml.Node, deep: bool = False) -> object:
        if isinstance(node.value, str) and re.search("[\0\ud800-\udfff]", node.value):  # no path or name can hold these
            problem = f"{node.value[:60]!r} has an escape that is no character"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError):  # PyYAML lets these out for `0x_` or `!!bool perhaps`
            problem = f"{str(node.value)[:60]!r} is no {node.tag.rpartition(':')[2]}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None


_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def load_config(path: Path | None = None) -> Config:
    """Return the settings in `path`; without one, those in ./pipeline.yaml, or else the defaults."""
    if path is None and not DEFAULT_FILE.exists():
        return Config()
    path = path or DEFAULT_FILE
    try:
        text = decode(path.read_bytes(), str(path)).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from web pages
        tree, given = yaml.compose(text, _Loader), yaml.load(text, _Loader)
    except OSError as error:
        raise ConfigError(f"cannot read it ({error.strerror})", "Check the path.", str(path)) from error
    except NotTextError as error:
        raise ConfigError(error.cause, error.remedy, error.place) from None
    except yaml.MarkedYAMLError as error:
        line = f":{error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Check the indentation (spaces, not tabs), the brackets and the quotes."
        raise ConfigError(f"this is not valid YAML ({error.problem})", remedy, f"{path}{line}") from error
    except RecursionError:
        raise ConfigError("this is nested too deeply", "Check the brackets.", str(path)) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        reason = str(error).splitlines()[0]
        raise ConfigError(f"this is not valid YAML ({reason})", "Save it as UTF-8 text.", str(path)) from error
    _refuse_repeated_keys(tree, path, set())
    if tree is None:
        return Config.model_validate({}, context={"folder": path.absolute().parent})
    try:
        return Config.model_validate({} if given is None else given, context={"folder": path.absolute().parent})
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and the misspelling is the better message.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in fault["loc"]).lstrip(".")
        place = f"{path}:{_line_of(tree, fault['loc'])}" + (f": {keys}" if keys else "")
        raise ConfigError(*_cause_and_remedy(fault), place) from None


def _refuse_repeated_keys(node: yaml.Node | None, path: Path, visited: set[int]) -> None:
    """Refuse a key that is set twice. PyYAML keeps the last, which would silently drop a service."""
    if id(node) in visited:
        return
    visited.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _refuse_repeated_keys(item, path, visited)
    elif isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if key.value in lines:
                cause = f"{key.value!r} is already set on line {lines[key.value]}"
                raise ConfigError(cause, "Keep one of the two.", f"{path}:{line}")
            lines[key.value] = line
            _refuse_repeated_keys(value, path, visited)


def _line_of(node: yaml.Node, keys: Sequence[int | str]) -> int:
    """Return the line of the deepest of `keys` that the file has."""
    line: int = node.start_mark.line
    for key in keys:
        if isinstance(node, yaml.MappingNode):
            children = {name.value: (name, value) for name, value in node.value}
        elif isinstance(node, yaml.SequenceNode):
            children = {str(number): (item, item) for number, item in enumerate(node.value)}
        else:
            break
        if str(key) not in children:
            break
        start, node = children[str(key)]
        line = start.start_mark.line
    return line + 1


def _cause_and_remedy(fault: ErrorDetails) -> tuple[str, str]:
    kind, given = fault["type"], fault["input"]
    if kind == "extra_forbidden":
        known = _keys_at(fault["loc"][:-1])
        close = difflib.get_close_matches(str(fault["loc"][-1]).lower(), known, 1)
        remedy = f"Did you mean {close[0]!r}?" if close else f"The keys here are {', '.join(known)}."
        return "there is no such setting", remedy
    if kind == "missing":
        return "this setting is required", "Add it."
    if kind == "value_error":  # our own validators write "cause; remedy"
        cause, _, remedy = str(fault["ctx"]["error"]).rpartition("; ")
        return cause, f"{remedy[0].upper()}{remedy[1:]}."
    expected = fault["ctx"]["expected"] if kind == "literal_error" else _EXPECTED.get(kind)
    shown = "an empty value" if given is None else repr(given)[:60]
    return f"{shown} does not fit here", f"It takes {expected}." if expected else f"{fault['msg']}."


def _keys_at(keys: Sequence[int | str]) -> list[str]:
    model: type[BaseModel] = Config
    names = iter(keys)
    for key in names:
        annotation = model.model_fields[str(key)].annotation
        if _is_collection(annotation):
            next(names, None)  # an item's number or name
        [model, *_] = _models_in(annotation)
    return [field.alias or name for name, field in model.model_fields.items()]


def _is_collection(annotation: object) -> bool:
    return typing.get_origin(annotation) in (dict, tuple) or any(map(_is_collection, typing.get_args(annotation)))


def _models_in(annotation: object) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for inner in typing.get_args(annotation) for model in _models_in(inner)]
