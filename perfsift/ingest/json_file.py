"""What the readers of JSON profiles share."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown


def has_keys(source: Source, *keys: str) -> bool:
    """Whether the source starts as a JSON object and holds one of these keys. It need not be whole."""
    if not re.match(r'\s*\{\s*"', "".join(source.head()[:20])[:400]):
        return False
    return re.search(rf'"(?:{"|".join(map(re.escape, keys))})"\s*:', source.text()) is not None


@contextmanager
def document(source: Source, format: str) -> Iterator[Any]:
    """The parsed JSON. Whatever part of it turns out missing or of the wrong type is refused as a fault of the file."""
    try:
        parsed = json.loads(source.text(), strict=False)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON, or it is cut short ({error.msg} at column {error.colno})"
        raise InputError(cause, f"Save the {format} file again.", source.place(error.lineno)) from None
    except (RecursionError, ValueError):
        raise InputError("this JSON is nested too deeply, or has too long a number", "Check it.", source.name) from None
    try:
        yield parsed
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = f"{shown(error.args[0])} is missing" if isinstance(error, KeyError) else shown(error)
        raise InputError(f"this is not a valid {format} file ({reason})", "Save it again.", source.name) from None


def text_of(record: Any, key: str) -> str:
    """A member that is text, if it is there. JSON can spell half a surrogate pair, which no file can hold."""
    return str.encode(record.get(key) or "", errors="replace").decode()
