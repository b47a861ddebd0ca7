import json
import subprocess

import numpy as np
import pytest

from perfsift.core.units import format_time
from tests.languages.histories import BIN, GO, JAVA, NODE, SLOW, START, command_of, releases

SCAN = {"name": "steps", "history": "4h", "analysis": "80m", "extended": "30m", "every": "40m"}


def reports_of(perfsift, folder, profiles):
    """Ingests each (revision, file, time), and scans them all."""
    for revision, file, time in profiles:
        stored = perfsift("ingest", "--service", "shop", "--revision", revision, "--time", format_time(time), file)
        assert stored.status == 0
    return scanned(perfsift, folder, START, time + BIN)


def scanned(perfsift, folder, start, end):
    """Replays the scans, and returns each report's function, file and first cause."""
    (folder / "pipeline.yaml").write_text(json.dumps({"services": {"shop": {"repo": "repo", "scans": [SCAN]}}}))
    assert perfsift("scan", "--replay-from", format_time(start), "--as-of", format_time(end)).status == 0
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


def test_a_few_stacks_that_lost_their_callers_do_not_outvote_the_commit(perfsift, tmp_path):
    chance, rows = np.random.default_rng(1), ["time,revision,stack,count"]
    serve, discount = "main (main.js);serve (main.js)", "discount (lib/cart.js)"
    for number, (revision, _, times) in enumerate(releases(NODE, tmp_path)):
        for time in times:
            wobble = chance.lognormal(0, 0.2)
            means = {f"{serve};task{task} (main.js)": 200 * chance.lognormal(0, 0.2) for task in range(9)}
            means[f"{serve};total (lib/cart.js);{discount}"] = (130 if number >= 4 else 65) * wobble
            means[f"main (main.js);{discount}"] = 12 * wobble
            rows += [f"{time},{revision},{stack},{chance.poisson(mean)}" for stack, mean in means.items()]
    (tmp_path / "samples.csv").write_text("\n".join(rows))
    assert perfsift("ingest", "--service", "shop", "samples.csv").status == 0
    assert scanned(perfsift, tmp_path, START + 48 * BIN, START + 48 * BIN) == [(*NODE.guilty, [SLOW])]
