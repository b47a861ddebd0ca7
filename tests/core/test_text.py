import codecs
import io

import pytest

from perfsift.bench.formats import Reading, read_results
from perfsift.bench.formats.following import arriving_rows
from perfsift.config.file import load_config
from perfsift.core.errors import PerfsiftError
from perfsift.core.text import NotTextError, decode, decode_blocks
from perfsift.ingest.changes import read_change_records
from perfsift.ingest.readers import read_profiles

TEXT = "one\r\nжизнь\r計算 🙂\n"
SAVED = [TEXT.encode(), TEXT.encode("utf-8-sig"), TEXT.encode("utf-16"), codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be")]
FILES = {
    "main;a 1\nmain;{} 2\n": read_profiles,
    "time,stack,count\n2026-03-02,{},2\n": read_profiles,
    "name,value\n{},2\n": lambda path: read_results([path]),
    "services:\n  # {}\n  shop:\n": load_config,
    '\n{{"time": "2026-03-02", "kind": "deploy", "revision": "{}"}}\n': read_change_records,
    "\n{}\n1\n": lambda path: list(arriving_rows(io.BytesIO(path.read_bytes()), Reading())),
}


@pytest.mark.parametrize("data", SAVED)
def test_utf8_and_marked_utf16_are_read_whole_or_byte_by_byte(data):
    blocks = [data[:2], *(data[at : at + 1] for at in range(2, len(data)))]
    assert decode(data, "a") == "".join(decode_blocks(blocks, "a")) == "one\nжизнь\n計算 🙂\n"


@pytest.mark.parametrize(
    ("data", "line"),
    [
        (b"a\r\nb\r\nc\xff", 3),
        ("a\né".encode()[:-1], 2),
        ("a\nb".encode("utf-16")[:-1], 2),
        ("a\n\ud800b".encode("utf-16", "surrogatepass"), 2),
        ("a\nb".encode("utf-16-le"), 1),
        ("a\nb".encode("utf-32"), 1),
    ],
)
def test_other_bytes_are_refused_with_their_line(data, line):
    with pytest.raises(NotTextError, match=f"^a:{line}: "):
        decode(data, "a")


@pytest.mark.parametrize("template", FILES)
@pytest.mark.parametrize(("word", "encoding"), [("расчёт", "cp1251"), ("計算", "shift_jis"), ("größe", "cp1252")])
def test_no_reader_guesses_a_code_page(tmp_path, template, word, encoding):
    (path := tmp_path / "file").write_text(template.format(word), encoding)
    with pytest.raises(PerfsiftError, match=r":2: .*Save the file as UTF-8"):
        FILES[template](path)
