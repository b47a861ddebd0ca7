"""What each stage contributes: a simulated fleet's scores with all stages, without each, and with the paper's alone."""

import argparse
import tempfile
from pathlib import Path
from typing import get_args

from perfsift.config.file import load_config
from perfsift.config.scans import OptionalStage
from perfsift.queries.reporting import gather_report
from perfsift.report.as_json import report_json
from perfsift.scan.runner import plan_scans, run_plan
from perfsift.sim import score, simulate
from perfsift.sim.truth import read_planted
from perfsift.store import Store

SETTINGS = {
    "All stages": {},
    **{f"Without `{stage}`": {"skip": (stage,)} for stage in get_args(OptionalStage)},
    "`method: fbdetect`": {"method": "fbdetect"},
}


def main(size: str, seed: int, folder: Path) -> None:
    fleet = simulate(seed, size)
    fleet.write(folder)
    config = load_config(folder / "pipeline.yaml")
    service, store = config.service(fleet.service), Store.of(config)
    store.write(fleet.service, [fleet.profile], service.bin)
    print("| | Reports | Recall | Precision | Cause first | Cause in top three |\n" + "| --- " * 6 + "|")
    for name, settings in SETTINGS.items():
        for state in store.root.glob("state*"):
            state.unlink()
        scans = [scan.model_copy(update=settings) for scan in service.scans]
        varied = config.model_copy(update={"services": {fleet.service: service.model_copy(update={"scans": scans})}})
        for result in run_plan(varied, plan_scans(varied, fleet.end, fleet.replay_from)):
            if result.error:
                raise result.error
        reports = report_json(gather_report(varied, everything=True)).as_dict()["regressions"]
        scores = score(read_planted(folder), reports)
        figures = scores.recall, scores.precision, scores.cause_first, scores.cause_in_top_three
        print(f"| {name} | {len(reports)} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=("tiny", "small", "large"), default="small")
    parser.add_argument("--seed", type=int, default=11)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(options.size, options.seed, Path(scratch, "fleet"))
