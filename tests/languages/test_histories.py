import json
import subprocess

import pytest

from perfsift.core.units import format_time
from tests.languages.histories import BIN, GO, JAVA, NODE, SLOW, START, command_of, releases

SCAN = {"name": "steps", "history": "4h", "analysis": "80m", "extended": "30m", "every": "40m"}


def reports_of(perfsift, folder, profiles):
    """Ingests each (revision, file, time), scans, and returns each report's function, file and first cause."""
    (folder / "pipeline.yaml").write_text(json.dumps({"services": {"shop": {"repo": "repo", "scans": [SCAN]}}}))
    for revision, file, time in profiles:
        stored = perfsift("ingest", "--service", "shop", "--revision", revision, "--time", format_time(time), file)
        assert stored.status == 0
    assert perfsift("scan", "--replay-from", format_time(START), "--as-of", format_time(time + BIN)).status == 0
    reports = json.loads(perfsift("report", "--all", "--format", "json").out)["regressions"]
    return [
        (report["subroutine"], report["file"] or "", [cause["title"] for cause in report["causes"][:1]])
        for report in reports
    ]


@pytest.mark.long
@pytest.mark.parametrize("shop", [GO, JAVA, NODE], ids=lambda shop: shop.folder)
def test_one_slow_commit_gives_one_report(perfsift, tmp_path, tool, shop):
    profiles = []
    for revision, release, times in releases(shop, tmp_path):
        (folder := release / "profiles").mkdir()
        subprocess.run([*command_of(shop, release, tool), folder, str(len(times))], check=True)
        profiles += [(revision, *pair) for pair in zip(sorted(folder.iterdir()), times, strict=True)]
    assert reports_of(perfsift, tmp_path, profiles) == [(*shop.guilty, [SLOW])]
    [report] = json.loads(perfsift("report", "--all", "--format", "json").out)["regressions"]
    assert shop.slowing[0][1] in report["lines"][0]["text"]
