"""Fills the templates. Whatever they print is escaped, and cannot reverse the text around it."""

import base64
import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import get_args
from urllib.parse import quote, urlencode

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from perfsift.core import units
from perfsift.core.errors import printable
from perfsift.core.frames import split_frame
from perfsift.regressions.triage import Mark
from perfsift.report import contents, costs, differences, explanation, releases, words
from perfsift.report.html import drawings
from perfsift.report.patches import split_patch

STATIC = Path(__file__).with_name("static")
POLICY = "default-src 'none'; base-uri 'none'; img-src data:"

_STYLES = ("vendor/uplot/uPlot.min.css", "theme.css", "layout.css", "parts.css", "drawings.css")
_SCRIPTS = (
    "vendor/uplot/uPlot.iife.min.js",
    "vendor/d3-selection/d3-selection.min.js",
    "vendor/d3-flame-graph/d3-flamegraph.min.js",
    "common.js",
    "charts.js",
    "flames.js",
    "pages.js",
)


def render_page(template: str, root: str, **context: object) -> str:
    """A served page. `root` leads from it to the inbox: links are relative, so a proxy may put the pages anywhere."""
    return _environment().get_template(template).render(served=True, root=root, stamp=_stamp(), **context)


def render_file(template: str, folders: tuple[Path, ...] = (), **context: object) -> str:
    """Return a page with its styles, scripts and fonts inside. `folders` hold the caller's own templates."""
    style = re.sub(r'url\("(vendor/[^"]+\.woff2)"\)', _embedded_font, _joined(_STYLES))
    script = re.sub(r"[^\x00-\x7f]", lambda found: json.dumps(found[0])[1:-1], _joined(_SCRIPTS))
    licences = "\n".join(
        f"{path.parent.name}:\n{path.read_text('utf-8')}" for path in sorted(STATIC.glob("*/*/LICENSE"))
    )
    policy = f"{POLICY}; font-src data:; style-src '{_digest(style)}'; script-src '{_digest(script)}'"
    assets = {"style": Markup(style), "script": Markup(script), "licences": Markup.escape(licences), "policy": policy}
    page = _environment(*folders).get_template(template).render(served=False, root="", **assets, **context)
    # In ASCII, the file is right whatever the encoding of standard output.
    return page.encode("ascii", "xmlcharrefreplace").decode()


def bundles() -> dict[str, str]:
    """The styles and the scripts of a served page, as one file each."""
    return {"pages.css": _joined(_STYLES), "pages.js": _joined(_SCRIPTS)}


def compile_templates() -> None:
    for name in _environment().list_templates():
        _environment().get_template(name)


@cache
def _stamp() -> str:
    """It changes with the styles and scripts, so that browsers may keep them for ever."""
    return hashlib.sha256(_joined(_STYLES + _SCRIPTS).encode()).hexdigest()[:12]


def _joined(names: tuple[str, ...]) -> str:
    return "\n".join((STATIC / name).read_text("utf-8") for name in names)


def _embedded_font(found: re.Match[str]) -> str:
    return f'url("data:font/woff2;base64,{base64.b64encode((STATIC / found[1]).read_bytes()).decode()}")'


def _digest(source: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}"


def _query(**values: object) -> str:
    given = {key.rstrip("_"): value for key, value in values.items() if value not in ("", None)}
    return f"?{urlencode(given, errors='replace', safe=':')}" if given else ""


def _as_text(value: object) -> object:
    return printable(value) if type(value) is str else value


@cache
def _environment(*folders: Path) -> Environment:
    environment = Environment(
        loader=FileSystemLoader([*folders, Path(__file__).with_name("templates")]),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        share=units.format_share,
        signed=words.signed_share,
        points=words.points,
        iso=units.format_time,
        duration=units.format_duration,
        counted=units.counted,
        size=units.format_size,
        when=words.when,
        figure=words.figure,
        amount=costs.amount,
        name=lambda frame: split_frame(frame)[0],
        file=lambda frame: split_frame(frame)[1],
        segment=lambda text: quote(text, safe=""),
        thousands="{:,}".format,
        zip=lambda first, other: list(zip(first, other, strict=True)),
    )
    environment.tests["url"] = lambda text: bool(re.fullmatch(r"https?://\S+", text))
    environment.globals.update(
        words=words,
        contents=contents,
        differences=differences,
        explanations=explanation,
        releases=releases,
        drawings=drawings,
        split_patch=split_patch,
        query=_query,
        marks=get_args(Mark),
    )
    return environment
