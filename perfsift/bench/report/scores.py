"""What `evaluate` shows, as text and as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple

from rich.text import Text

from perfsift.bench.analysis.records import Evaluation, Labelled, Search
from perfsift.core.units import counted
from perfsift.report.schema import Document, JsonModel
from perfsift.report.terminal import table, text

Results = Sequence[tuple[Evaluation, Search | None]]


class ScoreJson(JsonModel):
    precision: float
    recall: float
    f1: float


class SeriesScoreJson(ScoreJson):
    source: str
    metric: str


class EvaluationJson(ScoreJson):
    """Only online methods have `delay` and `run_length`."""

    settings: Mapping[str, object]
    delay: float | None = None
    run_length: float | None = None
    unjudged: int
    series: list[SeriesScoreJson]


class SearchJson(JsonModel):
    tried: int
    best: EvaluationJson
    held_out_f1: float | None
    upper_bound_f1: float


class MethodJson(EvaluationJson):
    method: str
    search: SearchJson | None


class ScoresJson(Document):
    margin: int
    online: bool
    methods: list[MethodJson]


def scores_json(cases: Sequence[Labelled], results: Results, online: bool) -> ScoresJson:
    def scores(evaluation: Evaluation) -> dict[str, object]:
        timing = {"delay": evaluation.delay, "run_length": evaluation.run_length} if online else {}
        series = [
            SeriesScoreJson.of(score, source=case.series.source, metric=case.series.metric)
            for case, score in zip(cases, evaluation.each, strict=True)
        ]
        return asdict(evaluation.overall) | timing | {"series": series}

    methods = []
    for evaluation, search in results:
        searched = search and SearchJson.of(search, best=EvaluationJson.of(search.best, **scores(search.best)))
        methods.append(MethodJson.of(evaluation, **scores(evaluation), search=searched))
    return ScoresJson.of(results[0][0], online=online, methods=methods)


def scores_lines(cases: Sequence[Labelled], results: Results, online: bool) -> list[Text]:
    def cells(name: str, evaluation: Evaluation, note: str) -> list[str]:
        timing = ["none" if runs is None else f"{runs:,.1f}" for runs in (evaluation.delay, evaluation.run_length)]
        return [name, *(f"{score:.3f}" for score in astuple(evaluation.overall)), *timing * online, note]

    rows, remarks = [], {}
    for evaluation, search in results:
        lacking = f"could not analyze {evaluation.unjudged:,} series" * bool(evaluation.unjudged)
        rows.append((cells(evaluation.method, evaluation, lacking), "yellow" if lacking else ""))
        if search and search.tried > 1:
            best = search.best.settings.items()
            changed = " ".join(f"--set {key}={value}" for key, value in best if value != evaluation.settings[key])
            rows.append((cells("  best", search.best, f"of {search.tried:,}: {changed or 'as it is'}"), ""))
            f1 = "" if search.held_out_f1 is None else f"{search.held_out_f1:.3f} on series left out of the choice, "
            remarks[len(rows)] = f"  F1 {f1}{search.upper_bound_f1:.3f} with the best for each series"
        elif search:
            remarks[len(rows)] = "  nothing to search"
    lines = table(["method", "precision:", "recall:", "F1:", *["delay:", "run length:"] * online, ""], rows)
    for row, remark in reversed(remarks.items()):
        lines.insert(row + 1, text(remark, "dim"))
    return [text(f"{len(cases):,} series, with a margin of {counted(results[0][0].margin, 'run')}"), *lines]
