"""Keeps Grafana's annotations in step with the changes of a Graphite test."""

import html
import logging
import re
from collections.abc import Mapping, Sequence
from itertools import product

from perfsift.bench.otava.changes import Change, Findings, History
from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.graphite import path_of
from perfsift.bench.otava.settings import Settings
from perfsift.core.errors import ConfigError
from perfsift.core.units import counted
from perfsift.notify.grafana import Annotation, Grafana

log = logging.getLogger(__name__)


def connect(settings: Settings) -> Grafana:
    beside_graphite = None
    if settings.is_hunter and "grafana" not in settings.document and (url := settings.service("graphite.url", "")):
        beside_graphite = re.sub(r"(:\d+)?/*$", "", url) + ":3000/"
    user, password = settings.service("grafana.user", "admin"), settings.service("grafana.password", "admin")
    return Grafana(
        settings.service("grafana.url", beside_graphite), user, password, settings.service("grafana.token", "")
    )


def own_tags(settings: Settings, test: str | None) -> list[str]:
    """Return the tags that Hunter or Otava would set, by which dashboards select their annotations."""
    return ["hunter" if settings.is_hunter else "otava", "change-point", *([f"test:{test}"] if test else [])]


def update_grafana(test: Definition, findings: Findings, branch: str | None, settings: Settings) -> None:
    """Add the missing annotations and remove the outdated ones, within the span that was analysed."""
    history, grafana = findings.history, connect(settings)
    if not history.times:
        return
    existing = grafana.annotations(own_tags(settings, test.name), (history.times[0], history.times[-1]))
    added, removed = 0, 0
    for metric in history.values:
        written = [*test.tags, *test.annotate, *test.metrics[metric].annotate]
        variables = _variables(test, metric, branch)
        tags = [*own_tags(settings, test.name), f"metric:{metric}"]
        tags += [tag for template in written for tag in _expanded(template, variables)]
        old = [annotation for annotation in existing if f"metric:{metric}" in annotation.tags]
        wanted = {history.times[change.sides.index]: change for change in findings.changes if change.metric == metric}
        for time in sorted(wanted.keys() - {annotation.time for annotation in old}):
            grafana.create(Annotation(time, _text(wanted[time], history), tags))
            added += 1
        for annotation in old:
            if annotation.time not in wanted:
                grafana.delete(annotation)
                removed += 1
    log.info("%s: added %s to Grafana, and removed %d", test.name, counted(added, "annotation"), removed)


def _variables(test: Definition, metric: str, branch: str | None) -> dict[str, list[str]]:
    variables = {"TEST_NAME": [test.name], "METRIC_NAME": [metric]}
    for name, path in (("GRAPHITE_PATH", path_of(test, metric, branch)), ("GRAPHITE_PREFIX", test.prefix)):
        variables |= {name: [path], f"{name}_COMPONENTS": path.split(".")}
    return variables


def _expanded(template: str, variables: Mapping[str, Sequence[str]]) -> list[str]:
    """Return a tag for each combination of the template's variables."""
    parts = re.split(r"%\{(\w+)\}", template)
    if unknown := [name for name in parts[1::2] if name not in variables]:
        raise ConfigError(f"the tag {template!r} names {unknown[0]}", f"The variables are {', '.join(variables)}.")
    return list(map("".join, product(*(variables[part] if at % 2 else [part] for at, part in enumerate(parts)))))


def _text(change: Change, history: History) -> str:
    notes = [f"{name} {value}" for name, value in history.attributes_at(change.sides.index).items() if value]
    verdict = "regression" if change.is_regression else "improvement"
    return html.escape(", ".join([f"{change.metric} {change.forward_percent:+.1f}% ({verdict})", *notes]))
