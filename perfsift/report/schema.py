"""The base of every JSON output. Programs depend on the keys: add to them, and never change one."""

import json
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict

from perfsift.core.units import format_time

VERSION = 1

Time = Annotated[str, BeforeValidator(lambda time: time if isinstance(time, str) else format_time(time))]
"""ISO 8601 in UTC, from epoch seconds."""

OptionalText = Annotated[str | None, BeforeValidator(lambda text: text or None)]
"""Null where a record has an empty text."""


class JsonModel(BaseModel):
    """A field with a default is left out of the output unless it was given."""

    # A command prints one of them at most, so each is compiled when it is first used.
    model_config = ConfigDict(
        from_attributes=True, populate_by_name=True, use_attribute_docstrings=True, defer_build=True
    )

    @classmethod
    def of(cls, record: object = None, /, **given: object) -> Self:
        """Return the model with the `given` fields. Other required fields are the attributes of `record`."""
        given = {"version": VERSION} | given
        rest = (name for name, field in cls.model_fields.items() if field.is_required() and name not in given)
        return cls.model_validate({name: getattr(record, name) for name in rest} | given)

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(by_alias=True, exclude_unset=True)

    def as_text(self, indent: int | None = 2) -> str:
        """Return it in ASCII, which suits any locale. Pydantic's own encoder refuses names that are not UTF-8."""
        return json.dumps(self.as_dict(), indent=indent)


class Document(JsonModel):
    """A whole output."""

    version: int
