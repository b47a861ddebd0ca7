"""What `evaluate` shows, as text and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict

from rich.text import Text

from perfsift.bench.analysis.records import Evaluation, Labelled, Search
from perfsift.core.units import counted
from perfsift.report.as_json import VERSION, Json
from perfsift.report.terminal import text

Results = Sequence[tuple[Evaluation, Search | None]]


def scores_json(cases: Sequence[Labelled], results: Results, online: bool) -> Json:
    def scores(evaluation: Evaluation) -> Json:
        timing = {"delay": evaluation.delay, "run_length": evaluation.run_length} if online else {}
        each = [
            {"source": case.series.source, "metric": case.series.metric, **asdict(score)}
            for case, score in zip(cases, evaluation.each, strict=True)
        ]
        overall = asdict(evaluation.overall) | timing
        return {"settings": dict(evaluation.settings), **overall, "unjudged": evaluation.unjudged, "series": each}

    methods = [
        {"method": evaluation.method, **scores(evaluation)}
        | {"search": search and vars(search) | {"best": scores(search.best)}}
        for evaluation, search in results
    ]
    return {"version": VERSION, "margin": results[0][0].margin, "online": online, "methods": methods}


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
