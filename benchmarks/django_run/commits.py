"""Twenty commits to Django 5.2: harmless ones, refactorings, and three slowdowns of different sizes."""

from typing import NamedTuple

HTML, TEXT, DATES = "django/utils/html.py", "django/utils/text.py", "django/utils/dateformat.py"
BASE, FILTERS = "django/template/base.py", "django/template/defaultfilters.py"
JSON, MODELS, FIELDS = "django/core/serializers/json.py", "django/db/models/base.py", "django/forms/fields.py"
SQLITE, LANGUAGES = "django/db/backends/sqlite3/base.py", "django/utils/translation/trans_real.py"


class Commit(NamedTuple):
    title: str
    file: str
    edits: dict[str, str]
    slows: str = ""  # the subroutine to report


def comment(title, file, line):
    indent = line[: len(line) - len(line.lstrip())]
    return Commit(title, file, {line: f"{indent}# {title}.\n{line}"})


COMMITS = [
    comment("Explain the stripper", HTML, "    s = MLStripper()\n"),
    Commit(
        "Name the pieces of a date",
        DATES,
        {
            "        pieces = []\n": "        parts = pieces = []\n",
            'return "".join(pieces)': 'return "".join(parts)',
        },
    ),
    Commit(
        "Extract the writing of one object",
        JSON,
        {
            "        json.dump(self.get_dump_object(obj), self.stream, **self.json_kwargs)\n": (
                "        self._write(self.get_dump_object(obj))\n"
            ),
            "    def getvalue(self):\n": (
                "    def _write(self, data):\n        json.dump(data, self.stream, **self.json_kwargs)\n\n"
                "    def getvalue(self):\n"
            ),
        },
    ),
    comment("Say why the time is fixed", TEXT, "    compressed_data = gzip_compress(s, compresslevel=6, mtime=0)\n"),
    Commit(
        "Drop control characters when escaping",
        HTML,
        {
            "    return SafeString(html.escape(str(text)))\n": (
                "    kept = ''\n    for character in str(text):\n"
                "        if character.isprintable() or character.isspace():\n            kept += character\n"
                "    return SafeString(html.escape(kept))\n"
            )
        },
        "escape",
    ),
    Commit("Spell out a paragraph break", HTML, {'re.split("\\n{2,}", str(value))': 're.split("\\n\\n+", str(value))'}),
    Commit("Rename the single pass of stripping", HTML, {"_strip_once": "_strip_pass"}),
    comment("Note the source of a row", MODELS, "        new = cls(*values)\n"),
    Commit(
        "Split the parsing of a date from its conversion",
        FIELDS,
        {
            "        return datetime.datetime.strptime(value, format).date()\n": (
                "        return self._moment(value, format).date()\n\n    def _moment(self, value, format):\n"
                "        return datetime.datetime.strptime(value, format)\n"
            )
        },
    ),
    Commit(
        "Use a positive test for text", BASE, {"if not issubclass(type(value), str):": "if not isinstance(value, str):"}
    ),
    Commit(
        "Check the names of loaded fields",
        MODELS,
        {
            "        new._state.adding = False\n        new._state.db = db\n": (
                "        if unknown := set(field_names) - set(dir(cls)):\n"
                "            raise ValueError(unknown)\n"
                "        new._state.adding = False\n        new._state.db = db\n"
            )
        },
        "Model.from_db",
    ),
    comment(
        "Explain the fallback", LANGUAGES, '    eol_message = message.replace("\\r\\n", "\\n").replace("\\r", "\\n")\n'
    ),
    Commit(
        "Give compression a function of its own",
        TEXT,
        {
            "def compress_string(": (
                "def _gzip(s):\n    return gzip_compress(s, compresslevel=6, mtime=0)\n\n\ndef compress_string("
            ),
            "compressed_data = gzip_compress(s, compresslevel=6, mtime=0)": "compressed_data = _gzip(s)",
        },
    ),
    Commit(
        "Rename the rendering of a value",
        BASE,
        {
            "return render_value_in_context(output": "return _render(output",
            "class VariableNode(": "_render = render_value_in_context\n\n\nclass VariableNode(",
        },
    ),
    comment("Explain the placeholders", SQLITE, "        query = self.convert_query(query, param_names=param_names)\n"),
    Commit(
        "Keep small words of a title in lower case",
        FILTERS,
        {
            '    return re.sub(r"\\d([A-Z])", lambda m: m[0].lower(), t)\n': (
                "    for word in 'a an and as at but by for from in into nor of on or the to up'.split():\n"
                "        t = re.sub(rf'(?<= ){word}\\b', word, t, flags=re.IGNORECASE)\n"
                '    return re.sub(r"\\d([A-Z])", lambda m: m[0].lower(), t)\n'
            )
        },
        "title",
    ),
    Commit(
        "Inline the writing of one object",
        JSON,
        {
            "        self._write(self.get_dump_object(obj))\n": (
                "        json.dump(self.get_dump_object(obj), self.stream, **self.json_kwargs)\n"
            ),
            "    def _write(self, data):\n        json.dump(data, self.stream, **self.json_kwargs)\n\n": "",
        },
    ),
    comment("Explain the lookup", BASE, "        current = context\n"),
    Commit("Name the stripper", HTML, {"    s.feed(value)\n": "    stripper = s\n    stripper.feed(value)\n"}),
    comment("Explain the separator", JSON, '        indent = self.options.get("indent")\n'),
]
