import json
import re
import shlex
import subprocess
import sys

from perfsift.core.optional import is_left_out
from perfsift.demo import STEPS


def test_the_demo_finds_its_one_regression_and_its_suggestions_work(perfsift, tmp_path):
    command = [sys.executable, "-m", "perfsift", "demo", "--seconds", "4"]
    demo = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert demo.returncode == 0, demo.stderr
    assert ("scanning on a local Ray" in demo.stderr) != is_left_out("ray")

    slower, moved = (next(step for step in STEPS if step.planted == kind) for kind in ("slower", "moved"))
    settings = ["--config", tmp_path / "perfsift-demo/pipeline.yaml"]
    [found] = json.loads(perfsift("report", "--format", "json", *settings).out)["regressions"]
    assert (f"{found['subroutine']} ({found['file']})", found["causes"][0]["title"]) == (
        slower.subroutine,
        slower.title,
    )
    assert found["causes"][0]["diff"].splitlines()[-1] in demo.stdout
    assert re.findall(r"^slower +[0-9a-f]{10} +(.*)", demo.stdout, re.MULTILINE) == [slower.title]
    assert (found["labels"], found["status"]) == (
        {"release": found["causes"][0]["id"]},
        "open",
    )  # the scan confirmed it
    assert f"{moved.subroutine.split()[0]} (its cost only moved there" in demo.stdout

    def suggested(name, *more):
        [line] = [line for line in demo.stdout.splitlines() if line.startswith(f"  perfsift {name}")]
        return perfsift(*shlex.split(line.partition(">")[0])[1:], *more, *settings).out

    assert f"slower   {slower.subroutine}" in suggested("check")
    assert slower.subroutine in suggested("export")
    assert "Rejected by cost-shift" in suggested("explain")
    kinds = {
        (one["subroutine"], one["kind"]) for one in json.loads(suggested("diff", "--format", "json"))["differences"]
    }
    assert (found["subroutine"], "slower") in kinds
    assert not {("sales_report", "slower"), ("sales_report", "faster")} <= kinds


def test_a_folder_with_files_is_left_alone(perfsift, tmp_path):
    (tmp_path / "notes").write_text("mine")
    status, _, err = perfsift("demo", tmp_path)
    assert (status, "not empty" in err) == (4, True)
    assert [path.name for path in tmp_path.iterdir()] == ["notes"]
