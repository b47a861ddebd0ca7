"""The phrases that every format shares. They are plain text, which each format escapes in its own way."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime

from perfsift.core.causes import SURE, Cause, GrownLine, Release
from perfsift.core.findings import Candidate, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.measure import PROFILE_TYPES
from perfsift.core.units import END_OF_TIME, counted, format_share, format_time
from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import NO_CAUSE, Action, Precision, Triage
from perfsift.report.contents import Report, interval, what_grew
from perfsift.report.costs import cost_phrase

_DILUTED = 1.25  # from here on, the rise of a share is too far from its cost to stand alone
_STATUSES = {"warning": "early warning", "false": "false report"}
_SIZES = ("size", "threshold", "gain", "net", "error", "late_level", "usual_level", "rise", "_before", "_change")
_STAGES = {  # what it means to pass each stage, and to be removed by it
    "window": ("It is recent", "Too old or too new for this scan"),
    "seasonality": ("It is not a regular cycle", "A daily or weekly pattern"),
    "went-away": ("It is not a short spike", "Went away"),
    "attribution": ("The extra time is spent here", "Explained by other code"),
    "cost-shift": ("It is not just moved code", "Moved from other code"),
    "traffic": ("It is not just more traffic", "More traffic"),
    "threshold": ("It is large enough", "Too small"),
    "significance": ("It is not random noise", "Could be noise"),
    "same-regression": ("It was not reported before", "Already reported"),
    "som": ("No similar regression covers it", "Merged with a similar regression"),
    "pairwise": ("No related regression covers it", "Merged with a related regression"),
}
_EVIDENCE = {  # the labels of the keys that the JSON has
    "score": "size of the rise",
    "z_analysis": "rise in the analysis window",
    "z_extended": "rise in the extended window",
    "late_score": "latest samples above the old level",
    "late_level": "latest level",
    "usual_level": "usual level",
    "odds_of_old_level": "log odds that it has gone away",
    "trend": "trend since the rise",
    "autocorrelation": "strength of the pattern (up to 1)",
    "earlier_rise": "rise at the same time in earlier cycles",
    "stacks": "call stacks involved",
    "subroutine": "explained by",
    "gain": "whole rise",
    "net": "rise without the moved cost",
    "error": "standard error",
    "from": "moved from",
    "domain_before": "it and related code, before",
    "domain_change": "change of it and related code",
    "p_value": "p-value",
    "q_value": "false discovery rate (q-value)",
    "started": "began",
    "run": "first run at the new level",
}
_STANDARD_SCORES = ("score", "late_score", "z_analysis", "z_extended")
_VERBS = {
    "cpu": "got slower",
    "wall": "got slower",
    "wait": "waits longer",
    "memory": "leaks memory",
    "alloc": "allocates more",
    "heap": "holds more memory",
}
_TINY_PROBABILITY = 0.0001
_SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_USUAL = (0.01, 100_000)  # levels in this range keep their unit
_MOST_DIGITS = 7
_LONGEST_NAME = 90
_MOST_HEIRS = 3
_ADVERBS = ((SURE, "most likely"), (0.5, "probably"), (0, "possibly"))


def name_and_place(regression: Regression) -> tuple[str, str]:
    """Return a subroutine and its file, or a series and its labels."""
    if regression.measure.has_stacks:
        return split_frame(regression.subroutine)
    return regression.subroutine, ", ".join(f"{key}={value}" for key, value in regression.labels.items())


def verb(regression: Regression) -> str:
    return verb_of_type(regression.measure.type)


def verb_of_type(type: str) -> str:
    return _VERBS.get(type, "got worse")


def figure(value: float, unit: str = "", digits: int = 4) -> str:
    """Return a number with `digits` significant digits, and an exponent only if it is tiny or huge."""
    if 1e-4 <= abs(value) < 1e12:
        decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
        text = f"{value:,.{decimals}f}"
        return f"{text.rstrip('0').rstrip('.') if decimals else text} {unit}".rstrip()
    return f"{value:.{digits}g} {unit}".rstrip()


def readable(level: float, unit: str) -> tuple[float, str]:
    """Return a factor for values near `level`, and their new unit: 2.1e-06 s becomes 2.1 µs."""
    name, slash, per = unit.partition("/")
    size = _SECONDS.get("µs" if name in ("us", "μs") else name)
    if size is None or not level or _USUAL[0] <= abs(level) < _USUAL[1]:
        return 1, unit
    name = next((name for name, own in _SECONDS.items() if abs(level) * size >= own), "ns")
    return size / _SECONDS[name], name + slash + per


def signed_share(share: float) -> str:
    return "+" * (share > 0) + format_share(share)


def points(share: float, sign: str = "+") -> str:
    """Return a difference of shares in percentage points; a percent sign would read as a relative change."""
    number = format_share(share).removesuffix("%")
    return f"{sign * (share > 0)}{number} point{'s' * (number != '1')}"


def points_between(low: float, high: float) -> str:
    return f"{format_share(low).removesuffix('%')} to {points(high, '')}"


def growth_of(regression: Regression) -> str:
    """Return its relative change as a factor, since a percentage would be taken for a share of the CPU."""
    if (relative := regression.relative) is None:
        return "It is new"
    return f"{figure(1 + relative, digits=3)} times its old share"


def relative_change(before: float, after: float, unit: str = "") -> str:
    """Return the change as a percentage of the old level, or in `unit` if that level is zero."""
    return signed_share((after - before) / abs(before)) if before else "+" * (after > 0) + figure(after, unit)


def level_pair(before: float, after: float, unit: str | None = None) -> list[str]:
    """Return both levels, precise enough to show two digits of their difference. Without a unit they are shares."""
    largest, change = max(abs(before), abs(after)), abs(after - before)
    needed = 2 + _magnitude(largest) - _magnitude(change) if 0 < change < math.inf else 0
    digits = min(max(needed, 3 if unit is None else 4), _MOST_DIGITS)
    if unit is None:
        return [format_share(level, digits) for level in (before, after)]
    factor, unit = readable(before or after, unit)
    return [figure(factor * level, unit, digits) for level in (before, after)]


def _magnitude(value: float) -> int:
    return math.floor(math.log10(value))


def _levels(regression: Regression) -> list[str]:
    return level_pair(regression.before, regression.after, regression.measure.level_unit)


def part_of(regression: Regression, size: float) -> str:
    """Return a part of a profile's regression, in percentage points or in its unit."""
    return points(size) if regression.measure.is_share else "+" * (size > 0) + figure(size, regression.measure.unit, 3)


def added_amount(regression: Regression) -> str:
    """Return such as "+38 ms of waiting for each POST /orders", or "" for another measure than an amount."""
    measure = regression.measure
    if measure.type == "metric" or measure.type == "benchmark" or measure.is_share:
        return ""
    unit, _, per = measure.unit.partition("/")
    endpoint = regression.labels.get("endpoint", "")
    rates = {"request": f" for each {endpoint or 'request'}", "s": " a second" + f" in {endpoint}" * bool(endpoint)}
    what = "memory an hour" if per == "h" else PROFILE_TYPES[measure.type].noun + rates.get(per, "")
    return f"+{figure(regression.size, unit, 3)} of {what}"


def change_of(regression: Regression) -> str:
    if regression.measure.is_share:
        return points(regression.size)
    if regression.measure.has_stacks:
        return part_of(regression, regression.size)
    return relative_change(regression.before, regression.after, regression.measure.unit)


def cost_of(regression: Regression) -> tuple[str, str]:
    """Return the two levels, and the 95% confidence interval of `change_of`."""
    bounds = interval(regression)
    if regression.measure.is_share:
        ends = [points_between(*bounds)]
    elif regression.measure.has_stacks or not regression.before:
        ends = [figure(bound, regression.measure.unit) for bound in bounds]
    else:
        ends = [format_share(bound / abs(regression.before)) for bound in bounds]
    return " → ".join(_levels(regression)), " to ".join(ends)


def levels_of(regression: Regression) -> str:
    return f"{regression.subroutine} {cost_of(regression)[0]} ({change_of(regression)})"


def when(time: float) -> str:
    moment = datetime.fromtimestamp(min(max(time, 0), END_OF_TIME), UTC)
    return f"{moment.day} {moment:%b %Y, %H:%M} UTC"


def short_id(cause: Cause) -> str:
    return cause.id[:10] if cause.kind == "commit" else cause.id


def short_revision(name: str) -> str:
    return name[:10] if re.fullmatch("[0-9a-f]{40,64}", name) else name


def likelihood(cause: Cause) -> str:
    if cause.proof:
        return f"proven, {cause.proof.rise:+.1%} when rerun"
    if cause.is_named or not cause.score:
        return "named in triage" if cause.is_named else "ruled out in triage"
    return f"{'<1%' if cause.score < 0.005 else '>99%' if cause.score >= 0.995 else format(cause.score, '.0%')} likely"


def likelihood_adverb(cause: Cause) -> str:
    return "according to triage" if cause.is_named else next(word for least, word in _ADVERBS if cause.score >= least)


def reason_of(cause: Cause) -> str:
    """Return why it is thought to be the cause, with its proof first if it has one."""
    if not (proof := cause.proof):
        return cause.reason
    return (
        f"With it, “{proof.command}” takes {proof.rise:.1%} more CPU time ({proof.low:.1%} to {proof.high:.1%}, "
        f"from {proof.runs} runs on each side). {cause.reason}"
    ).rstrip()


def is_sure(regression: Regression) -> bool:
    """Return whether one cause is likely enough to be named alone, with its author."""
    return any(cause.score >= SURE for cause in regression.causes[:1])


def causes_title(regression: Regression) -> str:
    if not regression.causes or regression.causes[0].is_named:
        return "Proven cause" if regression.causes and regression.causes[0].proof else "Cause"
    if is_sure(regression):
        return "Likely cause"
    return "Possibly one of these" if regression.causes[1:] else "Possible cause"


def growth_of_line(line: GrownLine) -> str:
    return " → ".join(level_pair(line.before, line.after))


def place_of_line(line: GrownLine) -> str:
    return f"{line.file}:{line.number}{' (new)' * line.is_new}"


def deploy_of(release: Release) -> str:
    return f"{short_revision(release.revision)} on {when(release.time)}, with {counted(release.count, 'commit')}"


def _because(regression: Regression) -> str:
    """Return the end of a regression's sentence. Nobody is named for a commit that may well be innocent."""
    causes, release = regression.causes, regression.deploy
    if not causes:
        return (
            f", with the deploy of {short_revision(release.revision)} ({counted(release.count, 'commit')})"
            if release
            else ""
        )
    first, author = causes[0], f" by {causes[0].author}" if causes[0].author and is_sure(regression) else ""
    named = f"“{first.title or first.id}” ({short_id(first)}{author})"
    if first.proof:
        return f", because of {named}, which is {likelihood(first)}"
    if is_sure(regression) or not causes[1:]:
        return f", {likelihood_adverb(first)} because of {named}"
    together = replace(first, score=sum(cause.score for cause in causes))
    listed = ", ".join(f"“{cause.title or cause.id}” ({short_id(cause)})" for cause in causes)
    return f", {likelihood_adverb(together)} because of one of these: {listed}"


def name_parts(name: str) -> list[str]:
    """Split where a line may break. A long name loses its start, since the method's name is at its end."""
    return re.split(r"(?<=[./:])(?=\w)", name if len(name) <= _LONGEST_NAME else f"…{name[-_LONGEST_NAME:]}")


def status_of(regression: Regression, triage: Triage) -> str:
    if regression.is_open and triage.mark == "acknowledged":
        return triage.mark
    return _STATUSES.get(regression.status, regression.status)


def sentence(regression: Regression, cores: float | None = None) -> str:
    """Return a summary of a regression: what changed, by how much, since when and why."""
    name = name_and_place(regression)[0]
    before, after = _levels(regression)
    since = f"{'gradually from' if regression.is_gradual else 'on'} {when(regression.started)}"
    if regression.measure.is_share:
        size = change_of(regression) + (f" or {figure(cores, digits=3)} cores" if cores and not regression.cost else "")
        levels = f"from {before} to {after} of {regression.service}'s CPU"
        what = f"{name}, with what it calls, rose {levels} ({size}{_where(regression)}) {since}"
    elif regression.measure.has_stacks:
        what = f"{name} of {regression.service} {verb(regression)}: {added_amount(regression)} {since}"
    else:
        what = f"{name} of {regression.service} went from {before} to {after} ({change_of(regression)}) {since}"
    library = [f"Most of the added time is spent in {regression.library}."] * bool(regression.library)
    ending = [] if regression.life.recovered is None else [f"It recovered on {when(regression.life.recovered)}."]
    cost = [f"That is {phrase}."] if (phrase := absolute_cost(regression)) else []
    return " ".join([f"{what}{_because(regression)}.", *cost, *library, *what_is_left(regression), *ending])


def absolute_cost(regression: Regression) -> str:
    phrase = cost_phrase(regression.cost, regression.measure.type)
    if not phrase and regression.dilution > _DILUTED:
        phrase = f"{format_share(regression.added, 2)} more CPU for the same work"
    return phrase + ", once the canary is rolled out" * bool(phrase and regression.is_canary)


def what_is_left(regression: Regression) -> Iterator[str]:
    """Yield remarks on a regression that has partly recovered, or whose cost has moved, and its notes."""
    yield from regression.notes
    if regression.life.left < 1:
        peak, since = _levels(regression.at_peak)[1], when(regression.life.eased[0])
        yield f"These figures are what is left: it had reached {peak}, and began to come down on {since}."
    if regression.life.recovered is None and regression.life.baseline and (heirs := regression.life.baseline.heirs):
        names = ", ".join(split_frame(heir)[0] for heir in heirs[:_MOST_HEIRS]) + " and others" * bool(
            heirs[_MOST_HEIRS:]
        )
        yield f"Cost that has since moved to {names} still counts."


def _where(finding: Regression | Candidate) -> str:
    return "" if finding.part == "inclusive" and not finding.callee else f", in {what_grew(finding)}"


def rise_of(candidate: Candidate) -> str:
    """Return a phrase on what rose. After attribution the levels are the whole subroutine's; before it, a part's."""
    levels = " to ".join(level_pair(candidate.before, candidate.after))
    is_traced = any(verdict.keep and verdict.stage == "attribution" for verdict in candidate.verdicts)
    if is_traced and not (candidate.rejection and candidate.rejection.stage == "cost-shift"):
        return f"it and what it calls rose from {levels}{_where(candidate)}"
    return f"{what_grew(candidate)} rose from {levels}"


def no_cause(has_repository: bool, triage: Triage, reason: str = "") -> str:
    if triage.cause == NO_CAUSE:
        return "none of the changes, according to triage"
    return (reason or "no change stands out") if has_repository else "unknown; set `repo` to have commits named"


def why_no_cause(report: Report, regression: Regression) -> str:
    return no_cause(
        regression.service not in report.without_repository, report.triages[regression.id], regression.no_cause
    )


def check_of(verdict: Verdict) -> str:
    """Return what it means to pass the verdict's stage."""
    return _STAGES[verdict.stage][0]


def removal_by(stage: str) -> str:
    """Return what it means to be removed by a stage."""
    return _STAGES[stage][1]


def evidence_of(verdict: Verdict, are_shares: bool = True) -> list[tuple[str, str]]:
    """Return each piece of a verdict's evidence as a label and a value with its unit."""

    def shown(name: str, value: float | str) -> str:
        if isinstance(value, str):
            return value
        if name in _STANDARD_SCORES:
            return f"{figure(value, digits=3)} standard errors"
        if name in ("p_value", "q_value") and value < _TINY_PROBABILITY:
            return f"under {_TINY_PROBABILITY:g}"
        if name == "trend":
            return "rising" if value > 0 else "falling" if value < 0 else "none"
        return format_share(value) if are_shares and name.endswith(_SIZES) else f"{value:.3g}"

    return [
        (_EVIDENCE.get(name, name.replace("_", " ")), shown(name, value)) for name, value in verdict.evidence.items()
    ]


def reasons_reported(regression: Regression) -> Iterator[Verdict]:
    """Yield the verdicts that passed it, without their levels, which are out of date or on another scale."""
    for verdict in regression.verdicts:
        evidence = {name: value for name, value in verdict.evidence.items() if not name.endswith(_SIZES)}
        reason = verdict.reason.replace("it has lasted", "when it was measured, it had lasted")
        if verdict.stage == "threshold" and regression.measure.is_share and "threshold" in verdict.evidence:
            reason = f"it is over the threshold of {points(float(verdict.evidence['threshold']), '')}"
        yield replace(verdict, reason=reason, evidence=evidence)


def caveats(regression: Regression, triage: Triage) -> Iterator[str]:
    if regression.status is Status.WARNING:
        yield "This is an early warning. A regular scan will confirm or withdraw it."
    if triage.is_outgrown(regression):
        yield f"It has more than doubled since it was marked as {triage.mark}, so it is open again."
    elif triage.mark == "fixed" and regression.life.recovered is None:
        yield "It is marked as fixed, but no scan has seen it recover yet."


def report_title(report: Report, everything: bool) -> str:
    kind = "regression" if everything else "open regression"
    if report.regressions:
        return counted(len(report.regressions), kind)
    return f"No {kind}s" if report.is_complete else "Some scans could not check for slowdowns"


def coverage_warnings(report: Report) -> Iterator[str]:
    """Yield a sentence for each reason why the report may lack regressions."""
    if not report.runs and not report.unscanned and not report.regressions:
        yield "There are no samples yet, or no scans. Start with `perfsift record` or `perfsift ingest`."
    waits = dict.fromkeys(report.unscanned, "has not run yet. Run `perfsift scan`") | dict(report.awaited)
    yield from (f"{name} {wait}." for name, wait in waits.items())
    for run in report.runs:
        name = f"{run.service}/{run.scan}"
        if run.problem:
            yield f"{name} could not check for slowdowns as of {format_time(run.as_of)}: {run.problem}."
        yield from (f"{name}: {note}." for note in run.notes)


def describe_action(action: Action) -> str:
    """Return what a triage action did, as a phrase to follow the person's name."""
    marks = {"open": "reopened it", "acknowledged": "acknowledged it"}
    marks["duplicate"] = f"marked it as a duplicate of {action.duplicate_of}"
    done = [marks.get(action.mark, f"marked it as {action.mark}")] if action.mark else []
    if action.assignee is not None:
        done.append(f"assigned it to {action.assignee or 'nobody'}")
    if action.ticket is not None:
        done.append(f"linked {action.ticket}" if action.ticket else "unlinked the ticket")
    done += [f"cleared {short_revision(commit)}" for commit in action.cleared]
    if action.change:
        how = "proved {} to be" if action.change.proof else "named {} as"
        done.append(f"{how.format(short_id(action.change))} the cause")
    elif action.cause is not None:
        done.append("ruled out the causes" if action.cause else "restored the ranked causes")
    return ", ".join(done) or "left a note"


def precision_of(precision: Precision) -> str:
    if precision.share is None:
        return f"No verdict yet on {counted(precision.reported, 'report')}, so the precision is unknown."
    low, high = precision.interval
    counts = ", ".join(f"{count:,} {mark}" for mark, count in precision.verdicts.items() if count)
    return (
        f"Precision is {precision.share:.0%} (95%: {low:.0%} to {high:.0%}), from verdicts on {precision.judged:,} of "
        f"{counted(precision.reported, 'report')}: {counts}. "
        f"The cause was corrected in {precision.corrected:,} of {counted(precision.real, 'real regression')}."
    )
