"""A run of benchmarks beside its baseline: as text, as JSON, and as Markdown for a step summary or a comment."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict

from rich.text import Text

from perfsift.bench.measurements import JudgedRun, Judgement, SlowerFunction
from perfsift.core.causes import GrownLine
from perfsift.core.units import counted
from perfsift.report import markup, terminal
from perfsift.report.as_json import LineJson
from perfsift.report.schema import Document, JsonModel, OptionalText, Time
from perfsift.report.terminal import text
from perfsift.report.words import figure, place_of_line, readable, relative_change

_ORDER = ("regression", "no-value", "undecided", "no-baseline", "too-noisy", "lower", "improvement", "unchanged")
_STYLES = {"regression": "bold red", "improvement": "green", "unchanged": "dim"}
_HEADINGS = ("", "Benchmark", "Baseline:", "This run:", "Change:", "Normal range:", "Detects:", "Runs:")
_MOST_TRACKS = 5
_REASONS = {
    "failed": "This run has no value for {names}.",
    "missing": "This run lacks {names}, which {base} has.",
    "other-machine": "No baseline for {names}: another machine or runtime, with {here} where {base} had {there}.",
    "other-unit": "No baseline for {names}: on {base} it has a unit of another kind.",
    "new": "No baseline for {names}: {base} on the machine {machine} has fewer than three earlier runs of each.",
    "few-runs": "Undecided: {names} got much worse, but {base} has too few runs to be sure.",
    "base-changed": "Undecided: {names} did much better in the last run of {base}, and no other run confirms that yet.",
    "noise": "Too noisy to show a change of {margin}: {names}.",
}


class BaselineJson(JsonModel):
    runs: int
    mean: float
    deviation: float
    low: float
    high: float
    detectable: float | None


class BenchmarkJson(JsonModel):
    metric: str
    unit: str
    higher_is_better: bool
    value: float | None
    baseline: BaselineJson | None
    reason: str | None
    environment: Mapping[str, str]
    base_environment: Mapping[str, str] | None
    directed: bool
    status: str
    relative: float | None
    suspect: bool
    first_value: float | None


class OverallJson(JsonModel):
    benchmarks: int
    relative: float
    limit: float
    is_worse: bool


class SlowerFunctionJson(JsonModel):
    benchmark: str
    subroutine: str
    file: str
    before: float
    after: float
    lines: Sequence[LineJson]
    edits: Sequence[str]


class RerunsJson(JsonModel):
    turns: int
    base_revision: str | None
    notes: list[str]
    functions: Sequence[SlowerFunctionJson]


class TrackJson(JsonModel):
    suite: str
    branch: str
    machine: str


class ResultsJson(TrackJson, Document):
    base: str
    revision: str | None
    stored: int | None
    open: list[str]
    verdict: str
    margin: float
    failure: OptionalText
    overall: OverallJson | None
    reruns: RerunsJson | None
    benchmarks: list[BenchmarkJson]


class StoredHistoryJson(TrackJson):
    benchmarks: int
    runs: int
    last: Time


class StoredHistoriesJson(JsonModel):
    """The output of `results list`."""

    histories: list[StoredHistoryJson]


def as_json(run: JudgedRun) -> str:
    return ResultsJson.of(run, **asdict(run.track), benchmarks=run.judgements).as_text()


def as_text(run: JudgedRun) -> list[Text]:
    rows = ((_cells(judgement), _STYLES.get(judgement.status, "yellow")) for judgement in _ordered(run))
    lines = [text(_title(run), "bold"), text(""), *terminal.table(_HEADINGS, rows)]
    for function in _functions(run):
        where = f" ({function.file})" * bool(function.file)
        lines += [text(""), text(f"{function.subroutine}{where}", "bold") + text(f": {_growth_in(function)}")]
        lines += [text(f"  {place_of_line(line)}  {_growth(line)}  {line.text}") for line in function.lines]
        lines += [text(f"  {edit}") for edit in function.edits]
    return lines + [text(sentence) for sentence in ("", *caveats(run), *_reruns(run), _verdict(run), _footer(run))]


def as_markdown(run: JudgedRun) -> str:
    def table(judgements: list[Judgement]) -> str:
        rows = [
            [f"**{status}**" if status == "regression" else status, markup.code(name), *map(markup.plain, figures)]
            for status, name, *figures in map(_cells, judgements)
        ]
        return markup.table(_HEADINGS, rows, markup.LONGEST // 3) if rows else ""

    steady = run.having("unchanged")
    folded = f"<details><summary>{len(steady):,} unchanged</summary>\n\n{table(steady)}\n\n</details>"
    return markup.document(
        [
            f"### {markup.plain(_title(run))}",
            markup.plain(" ".join([_verdict(run), *_reruns(run)]), 1000),
            table([judgement for judgement in _ordered(run) if judgement.status != "unchanged"]),
            *map(_function_markdown, _functions(run)),
            *(f"> [!WARNING]\n> {markup.plain(sentence, 1000)}" for sentence in caveats(run)),
            folded if steady else "",
            markup.plain(_footer(run)),
        ]
    )


def _function_markdown(function: SlowerFunction) -> str:
    where = f" in {markup.code(function.file)}" * bool(function.file)
    lines = [
        f"- {markup.code(place_of_line(line))}, {_growth(line)}: {markup.code(line.text)}" for line in function.lines
    ]
    blocks = [
        f"**{markup.code(function.subroutine)}**{where}: {markup.plain(_growth_in(function))}",
        "\n".join(lines),
        markup.fenced(function.edits, "diff") if function.edits else "",
    ]
    return "\n\n".join(filter(None, blocks))


def _functions(run: JudgedRun) -> Sequence[SlowerFunction]:
    return run.reruns.functions if run.reruns else ()


def _growth_in(function: SlowerFunction) -> str:
    return f"{_growth(function)} of the base's time for {function.benchmark}"


def _growth(part: SlowerFunction | GrownLine) -> str:
    return f"{part.before:.0%} → {part.after:.0%}"


def caveats(run: JudgedRun) -> Iterator[str]:
    """Yield a sentence for each reason why benchmarks could not be compared."""
    if run.failure:
        yield f"The benchmarks did not finish: {run.failure}"
    for reason, sentence in _REASONS.items():
        if own := [judgement for judgement in run.judgements if judgement.reason == reason]:
            here, there = own[0].environment, own[0].base_environment or {}
            keys = [key for key in here if there.get(key, here[key]) != here[key]]
            yield sentence.format(
                names=_names(own),
                base=run.base,
                machine=run.track.machine,
                margin=_percent(run.margin),
                here=", ".join(f"{key} {here[key]}" for key in keys),
                there=", ".join(f"{key} {there[key]}" for key in keys),
            )
    if run.reruns:
        yield from run.reruns.notes
    elif suspects := [judgement for judgement in run.having("unchanged", "too-noisy") if judgement.suspect]:
        yield f"Worse than usual, though within the normal range: {_names(suspects)}. --rerun can settle it."
    if lower := run.having("lower"):
        yield f"Nothing says whether less is better for {_names(lower)}. Give --higher-is-better or --lower-is-better."
    if run.elsewhere and not any(judgement.baseline for judgement in run.judgements) and run.having("no-baseline"):
        alike = sorted(run.elsewhere, key=lambda track: (track.branch != run.base, track.suite != run.track.suite))
        names = [f"{track.suite} ({track.branch}, {track.machine})" for track in alike[:_MOST_TRACKS]]
        yield f"The store has results of {'; '.join(names)}. Choose with --suite, --base and --machine."


def _reruns(run: JudgedRun) -> list[str]:
    """Return a sentence on the benchmarks whose figures come from reruns, if there are any."""
    again = [judgement for judgement in run.judgements if judgement.first_value is not None]
    if not (run.reruns and again):
        return []
    base = run.reruns.base_revision
    how = f"up to {counted(run.reruns.turns, 'time')}" + (f", by turns with {run.base} at {base[:10]}" if base else "")
    confirmed = sum(judgement.status == "regression" for judgement in again)
    return [f"Ran {_names(again)} again {how}, which confirmed {confirmed or 'none'} of {len(again):,}."]


def _verdict(run: JudgedRun) -> str:
    if run.overall and run.overall.is_worse:
        size, limit = _percent(run.overall.relative), _percent(run.overall.limit)
        return f"Worse: {run.overall.benchmarks:,} benchmarks together are {size} slower, and noise explains {limit}."
    if run.verdict == "worse":
        return f"Worse: {_names(run.having('regression'))}."
    if run.doubt:
        return f"Could not tell: {run.doubt.cause}."
    if not (judged := run.cleared):
        return "Passed, though no benchmark could be compared."
    return f"Fine: a change of {_percent(run.margin)} would have been detected in {counted(len(judged), 'benchmark')}."


def _percent(share: float) -> str:
    return f"{figure(float(f'{share * 100:.3g}'))}%"


def _names(judgements: list[Judgement]) -> str:
    return judgements[0].metric + f" and {len(judgements) - 1:,} more" * (len(judgements) > 1)


def _ordered(run: JudgedRun) -> list[Judgement]:
    return sorted(
        run.judgements,
        key=lambda judgement: (_ORDER.index(judgement.status), -abs(judgement.relative or 0), judgement.metric),
    )


def _title(run: JudgedRun) -> str:
    found = [counted(len(own), status) for status in ("regression", "improvement") if (own := run.having(status))]
    rest = {"lower": ["lower"], "unchanged": ["unchanged"], "too noisy": ["too-noisy"], "not judged": _ORDER[1:4]}
    found += [f"{len(own):,} {word}" for word, statuses in rest.items() if (own := run.having(*statuses))]
    if run.overall and run.overall.is_worse and not run.having("regression"):
        found.insert(0, "slower as a whole")
    found += ["did not finish"] * bool(run.failure)
    return f"{run.track.suite}: {', '.join(found)}"


def _footer(run: JudgedRun) -> str:
    which = run.track.branch + (f" at {run.revision[:10]}" if run.revision else "")
    base = "its earlier runs" if run.base == run.track.branch else run.base
    stored = {None: "", 0: " The store has these results already."}.get(
        run.stored, f" Stored {counted(run.stored or 0, 'value')}."
    )
    still = f" {run.base} has {counted(len(run.open), 'open regression')}: see perfsift report." * bool(run.open)
    return f"Compared {which} with {base}, on the machine {run.track.machine}.{stored}{still}"


def _cells(judgement: Judgement) -> list[str]:
    factor, unit = readable(judgement.value or 0, judgement.unit)
    status = judgement.reason if judgement.reason in ("missing", "other-machine") else judgement.status
    label, value = status.replace("-", " "), "" if judgement.value is None else figure(judgement.value * factor, unit)
    if judgement.value is None or not (base := judgement.baseline):
        return [label, judgement.metric, "", value, "", "", "", ""]
    change = relative_change(base.mean, judgement.value, judgement.unit)
    limits = f"{figure(base.low * factor)} to {figure(base.high * factor)}"
    detects = "" if base.detectable is None else _percent(base.detectable)
    return [label, judgement.metric, figure(base.mean * factor, unit), value, change, limits, detects, f"{base.runs:,}"]
