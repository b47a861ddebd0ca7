"""Reads the versions of dependencies from lock files, and from the manifests of projects that have none."""

import json
import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from posixpath import basename
from typing import Any, NamedTuple
from xml.etree import ElementTree as ET

from perfsift.core.model import Upgrade
from perfsift.rootcause import packages

MAX_BYTES = 32 << 20

Pins = Iterator[tuple[str, str]]  # each package with a version, or with a range of them

_REQUIREMENT = re.compile(
    r"(?m)^[ \t]*([A-Za-z0-9][\w.-]*)[ \t]*(?:\[.*?\])?[ \t]*((?:[=~!]=|[<>@])[^;#\\\n]*?)?(?=[;#\\]|$| --)"
)
_YARN_ENTRY = re.compile(r'(?m)^"?(@?[^@\s"]+)@.*:\n(?: .*\n)*? +version:? "?([^"\s]+)')
_PNPM_ENTRY = re.compile(r"(?m)^  '?/?((?:@[^/\s]+/)?[^@/\s']+)[@/](\d[^\s'(:_]*)")
_GO_MODULE = re.compile(r"(?m)^[ \t]*(?:require |replace )?([\w.~/-]+\.[\w.~/-]+)(?: v\S+)?(?: => \S+)? (v\d\S*)")
_GO_VERSION = re.compile(r"(?m)^(?:go |toolchain go)(\d\S*)")
_COORDINATES = re.compile(r"""(?m)(?:^|["'])([\w-]+\.[\w.-]+:[\w.-]+|[a-z-]+:[a-z][\w.-]+):(\d[\w.+-]*)""")
_CONAN_REFERENCE = re.compile(r"""(?m)(?:^|["'])([a-z][\w.+-]*)/(\d[\w.+-]*|cci\.\d+)""")
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError, ET.ParseError)


def _requirements(text: str) -> Pins:
    for name, version in _REQUIREMENT.findall(text):
        yield name, version.replace(" ", "").removeprefix("==").removeprefix("@") or "any version"


def _pyproject(text: str) -> Pins:
    return _requirements("\n".join(tomllib.loads(text).get("project", {}).get("dependencies", ())))


def _python_lock(text: str) -> Pins:
    """Reads the lock files of uv, Poetry and PDM, and PEP 751's. The project's own packages are left out."""
    document = tomllib.loads(text)
    for package in document.get("package", document.get("packages", ())):
        source = package.get("source", {})
        if "version" in package and not {"editable", "virtual", "directory"} & {*source, *package, source.get("type")}:
            yield package["name"], package["version"]


def _pipfile_lock(text: str) -> Pins:
    for name, package in json.loads(text)["default"].items():
        yield name, package.get("version", package.get("ref", "")).removeprefix("==")


def _package_json(text: str) -> Pins:
    yield from json.loads(text).get("dependencies", {}).items()


def _package_lock(text: str) -> Pins:
    def nested(package: Mapping[str, Any]) -> Pins:  # the layout before npm 7
        for name, inner in package.get("dependencies", {}).items():
            yield name, inner["version"]
            yield from nested(inner)

    document = json.loads(text)
    if "packages" not in document:
        yield from nested(document)
    for path, package in document.get("packages", {}).items():
        if "node_modules/" in path and "version" in package:
            yield path.rpartition("node_modules/")[2], package["version"]


def _go_mod(text: str) -> Pins:
    """A replacement overrides the required version. The toolchain counts as the package `go`."""
    text = re.sub(r"(?m)^(?:exclude|retract) (?:\([^)]*\)|.*)", "", text)
    pins = sorted(_GO_MODULE.finditer(text), key=lambda pin: "=>" in pin[0])
    yield from {pin[1]: pin[2] for pin in pins}.items()
    yield from (("go", version) for version in _GO_VERSION.findall(text)[-1:])


def _cargo_lock(text: str) -> Pins:
    return ((crate["name"], crate["version"]) for crate in tomllib.loads(text)["package"] if "source" in crate)


def _pom(text: str) -> Pins:
    if "<!ENTITY" in text:  # no POM needs one, and they can expand without bound
        raise ValueError
    root = ET.fromstring(text.lstrip())
    values = {f"${{{node.tag.rpartition('}')[2]}}}": node.text for node in root.iterfind("{*}properties/*")}
    for node in (*root.iterfind("{*}parent"), *root.iterfind(".//{*}dependency")):
        group, artifact, version = (
            node.findtext(f"{{*}}{tag}", "").strip() for tag in ("groupId", "artifactId", "version")
        )
        yield f"{group}:{artifact}", values.get(version) or version or "any version"


def _version_catalog(text: str) -> Pins:
    catalog = tomllib.loads(text)
    for library in catalog.get("libraries", {}).values():
        if isinstance(library, str):
            yield from _COORDINATES.findall(library)
        elif version := library.get("version"):
            version = catalog["versions"][version["ref"]] if isinstance(version, dict) and "ref" in version else version
            yield library.get("module") or f"{library['group']}:{library['name']}", str(version)


def _vcpkg(text: str) -> Pins:
    manifest = json.loads(text)
    ports = [{"name": port} if isinstance(port, str) else port for port in manifest.get("dependencies", ())]
    baseline = f"baseline {manifest.get('builtin-baseline', '')[:10]}".strip()
    for name, port in {port["name"]: port for port in (*ports, *manifest.get("overrides", ()))}.items():
        yield name, next((value for key, value in port.items() if key.startswith("version")), baseline)


def _matches(pattern: re.Pattern[str]) -> Callable[[str], Pins]:
    return lambda text: iter(pattern.findall(text))


class Format(NamedTuple):
    names: str  # a regular expression for the end of the file's path
    read: Callable[[str], Pins]
    frames: packages.Frames
    is_exact: bool = True  # a manifest has ranges, and its lock file the version that ran


_FORMATS = (
    Format(r"(?:uv|poetry|pdm)\.lock|pylock(?:\.[^/]+)?\.toml", _python_lock, packages.python),
    Format(r"Pipfile\.lock", _pipfile_lock, packages.python),
    Format(
        r"(?:[^/]*(?:requirements|constraints)[^/]*|requirements/[^/]+)\.(?:txt|lock)", _requirements, packages.python
    ),
    Format(r"(?:[^/]*requirements[^/]*|requirements/[^/]+)\.in", _requirements, packages.python, is_exact=False),
    Format(r"pyproject\.toml", _pyproject, packages.python, is_exact=False),
    Format(r"(?:package-lock|npm-shrinkwrap)\.json", _package_lock, packages.node),
    Format(r"yarn\.lock", _matches(_YARN_ENTRY), packages.node),
    Format(r"pnpm-lock\.yaml", _matches(_PNPM_ENTRY), packages.node),
    Format(r"package\.json", _package_json, packages.node, is_exact=False),
    Format(r"go\.mod", _go_mod, packages.go),
    Format(r"Cargo\.lock", _cargo_lock, packages.rust),
    Format(r"gradle\.lockfile", _matches(_COORDINATES), packages.java),
    Format(r"build\.gradle(?:\.kts)?", _matches(_COORDINATES), packages.java, is_exact=False),
    Format(r"[^/]*\.versions\.toml", _version_catalog, packages.java, is_exact=False),
    Format(r"pom\.xml", _pom, packages.java),
    Format(r"conan\.lock", _matches(_CONAN_REFERENCE), packages.native),
    Format(r"conanfile\.(?:txt|py)", _matches(_CONAN_REFERENCE), packages.native, is_exact=False),
    Format(r"vcpkg\.json", _vcpkg, packages.native),
)
_ANY_FORMAT = re.compile("(?:^|/)(?:" + "|".join(f"({format.names})" for format in _FORMATS) + ")$")


def format_of(path: str) -> Format | None:
    found = _ANY_FORMAT.search(path)
    return _FORMATS[found.lastindex - 1] if found and found.lastindex else None


def lists_dependencies(path: str) -> bool:
    """Whether the file is about dependencies, so that its words are no settings."""
    return bool(format_of(path)) or basename(path) in ("go.sum", "Cargo.toml", "Pipfile")


def upgrades_between(path: str, format: Format, old: bytes, new: bytes) -> list[Upgrade]:
    """Returns the packages whose versions differ between two contents of a file, or none if either is malformed."""
    try:
        before, after = _versions(format, old), _versions(format, new)
    except _MALFORMED:
        return []
    listed = before.keys() | after.keys()
    return [
        Upgrade(
            name,
            _shown(before[name] - after[name] or before[name]),
            _shown(after[name] - before[name] or after[name]),
            path,
            format.frames(name, listed),
        )
        for name in sorted(listed)
        if before[name] != after[name]
    ]


def _versions(format: Format, content: bytes) -> defaultdict[str, set[str]]:
    is_utf_16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell saves `pip freeze`
    lines = content.decode("utf-16" if is_utf_16 else "utf-8-sig", "replace").split("\n")
    text = "\n".join(line.rstrip() for line in lines).replace("\r", "\n")
    versions = defaultdict(set)
    for name, version in format.read(text) if text else ():
        versions[packages.canonical(name) if format.frames is packages.python else str(name)].add(str(version))
    return versions


def _shown(versions: set[str]) -> str:
    return " and ".join(sorted(versions))
