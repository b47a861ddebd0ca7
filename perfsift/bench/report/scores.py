"""What `evaluate` shows, as text and as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from rich.text import Text

from perfsift.bench.analysis.records import Evaluation, Labelled, Search
from perfsift.core.units import counted
from perfsift.report.schema import Document, JsonModel
from perfsift.report.terminal import text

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
    width = max(len("method"), *(len(evaluation.method) for evaluation, _ in results))

    def row(name: str, evaluation: Evaluation) -> str:
        score, timing = evaluation.overall, (evaluation.delay, evaluation.run_length)
        figures = "".join(f"{'none' if one is None else f'{one:,.1f}':>12}" for one in timing) * online
        return f"{name:<{width}}{score.precision:11.3f}{score.recall:8.3f}{score.f1:7.3f}{figures}"

    head = f"{'method':<{width}}  precision  recall     F1" + f"{'delay':>12}{'run length':>12}" * online
    lines = [
        text(f"{len(cases):,} series, with a margin of {counted(results[0][0].margin, 'run')}"),
        text(head, "bold"),
    ]
    for evaluation, search in results:
        lacking = f"  could not judge {evaluation.unjudged:,} series" * bool(evaluation.unjudged)
        lines.append(text(row(evaluation.method, evaluation)) + text(lacking, "yellow"))
        if search and search.tried > 1:
            changed = [
                f"--set {key}={one}" for key, one in search.best.settings.items() if one != evaluation.settings[key]
            ]
            held_out = (
                "" if search.held_out_f1 is None else f"{search.held_out_f1:.3f} on series left out of the choice, "
            )
            lines.append(text(f"{row('  best', search.best)}  of {search.tried:,}: {' '.join(changed) or 'as it is'}"))
            lines.append(text(f"  F1 {held_out}{search.upper_bound_f1:.3f} with the best for each series", "dim"))
        elif search:
            lines.append(text("  nothing to search", "dim"))
    return lines
