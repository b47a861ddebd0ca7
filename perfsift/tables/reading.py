"""Tells a table's format from its content, and reads it."""

import re

from perfsift.core.errors import InputError
from perfsift.core.source import Source
from perfsift.tables.delimited import read_delimited
from perfsift.tables.documents import is_json, parse_documents
from perfsift.tables.json_tables import json_table
from perfsift.tables.table import Schema, Table

_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_WRAPPING = re.compile(r'^ *(?:```\w*|"?sep=."?) *\n', re.MULTILINE)


def read_table(source: Source, schema: Schema | None = None) -> Table:
    """Returns the columns of `schema`. Without one it returns all, and tells the header from the cells below it."""
    if is_parquet(source):
        from perfsift.tables.parquet import read_parquet  # pyarrow takes longer to load than a CSV to read

        return read_parquet(source, schema)
    if not is_json(text := text_of(source)):
        return read_delimited(source, text, schema)
    table = json_table(source, parse_documents(source, text))
    if schema:
        schema.check_filled(table := schema.select(table))
    return table


def is_parquet(source: Source) -> bool:
    return source.data.startswith(b"PAR1") and not source.data[4:5].isalnum()


def text_of(source: Source) -> str:
    """Returns the text without a Markdown code fence or Excel's `sep=;`. Each line keeps its number."""
    if source.data.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or an archive", "Save it as CSV, or unpack it.", source.name)
    text = source.text()
    for wrapping in _WRAPPING.findall(text, 0, 200):
        text = text.replace(wrapping, "\n", 1)
    if text[-20:].rpartition("\n```")[1] and not text.rpartition("```")[2].strip():
        text = text.rpartition("```")[0]
    if not text or text.isspace():
        raise InputError("this file is empty", "Check that the program that writes it has run.", source.name)
    return text
