import pytest

from perfsift.core.errors import ConfigError, InputError
from perfsift.core.model import Change, Deploy
from perfsift.ingest.changes import read_change_records

T = 1772461800
CLEAN = (
    '{"time": "2026-03-02T14:40:00Z", "kind": "deploy", "revision": "1234e56"}\n'
    '{"time": "2026-03-02T14:35:00Z", "kind": "config", "id": "7", "title": "Größe", "author": "Ops"}\n'
    '{"time": "2026-03-02T14:30:00Z", "kind": "deploy", "revision": "v1"}\n'
)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN * 2,
        "[\n" + ",\n".join(CLEAN.splitlines()) + "\n]",
        CLEAN.encode("utf-16"),
        "# Releases\n" + CLEAN.replace("\n", ",\r\n\r\n"),
        CLEAN.replace('"kind": "deploy"', '"Kind": "Deploy", "host": "a"'),
        CLEAN.replace('"1234e56"', "1234e56").replace('"7"', "7"),
        CLEAN.replace('"2026-03-02T14:30:00Z"', f"{T}000"),
    ],
)
def test_records_come_oldest_first_however_they_were_saved(saved, content):
    assert read_change_records(saved(content)) == (
        [Deploy(T, "v1"), Deploy(T + 600, "1234e56")],
        [Change("7", "config", "Größe", T + 300, author="Ops")],
    )


def test_an_empty_file_has_no_records(saved):
    assert read_change_records(saved("")) == ([], [])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"time": "2026', "this line is not valid JSON"),
        ("[1]", "this is not a JSON object"),
        ('{"time": "2026-03-02", "kind": "release"}', "'release' is not a kind of change"),
        ('{"time": "2026-03-02", "kind": "deploy"}', '"revision" is missing'),
        ('{"time": "2026-03-02", "kind": "config", "id": [], "title": "a"}', "\"id\" is '[]', not text"),
        ('{"time": "soon", "kind": "deploy", "revision": "v2"}', "'soon' is not a time"),
    ],
)
def test_a_bad_record_is_refused_with_its_line(saved, line, message):
    path = saved(CLEAN + line)
    with pytest.raises(InputError) as caught:
        read_change_records(path)
    assert str(caught.value).startswith(f"{path}:4: {message}")


def test_a_missing_file_is_a_fault_of_the_settings(tmp_path):
    with pytest.raises(ConfigError, match="`changes` setting"):
        read_change_records(tmp_path / "absent.jsonl")
