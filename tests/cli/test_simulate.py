import io
import json

import pytest

from perfsift.core.frames import split_frame


def test_writes_a_fleet_and_scores_a_report(perfsift, tmp_path, monkeypatch):
    written = perfsift("simulate", "my fleet", "--size", "tiny", "--event", "own_code", "--event", "own_code")
    assert written.status == 0
    assert "Regressions: 2. Look-alikes: 0" in written.out
    assert f"cd '{tmp_path}/my fleet'" in written.out

    found, missed = json.loads((tmp_path / "my fleet/planted.json").read_text())["planted"]
    name, file = split_frame(found["subroutines"][0])
    entry = {
        "subroutine": name,
        "file": file,
        "started": found["start"],
        "causes": [{"id": "x"}, {"id": found["cause"]}],
    }
    text = json.dumps({"regressions": [entry, entry]})
    (tmp_path / "report.json").write_text(text, encoding="utf-16")
    scored = perfsift("simulate", "my fleet", "--score", "report.json")
    assert "recall              0.50  (1 of 2 regressions)\nprecision           0.50  (1 of 2 reports)" in scored.out
    assert f"missed: {missed['subroutines'][0]}" in scored.out
    assert f"{found['cause']} ranks 2" in scored.out

    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert perfsift("simulate", "my fleet", "--score", "-") == scored


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["."], "this folder is not empty"),
        (["notes.txt"], "cannot use it as a folder"),
        (["notes.txt/fleet", "--size", "tiny"], "cannot write there"),
        (["new", "--seed", "-1"], "is negative"),
        (["new", "--event", "slowness"], "The events are"),
        ([".", "--score", "absent.json"], "absent.json: cannot read it"),
        ([".", "--score", "notes.txt"], "notes.txt: this is not JSON"),
        ([".", "--score", "list.json"], "list.json: this has no list of regressions"),
        ([".", "--score", "empty.json"], "planted.json: cannot read it"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(perfsift, tmp_path, words, message):
    files = {"notes.txt": "mine", "list.json": "[]", "empty.json": '{"regressions": []}'}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, out, err = perfsift("simulate", *words)
    assert (status, out, err.count("\n")) == (4, "", 1)
    assert message in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files
