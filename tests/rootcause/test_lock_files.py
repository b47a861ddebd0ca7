import json
import re

import pytest

from perfsift.core.findings import Growth
from perfsift.rootcause.lock_files import format_of, upgrades_between
from perfsift.rootcause.packages import library_behind, library_of

TOML = '[[package]]\nname = "{}"\nversion = "VERSION"\nsource = {}\n'
OWN_PROJECT = TOML.format("shop", '{ editable = "." }')
POM = """<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0"><properties><json.version>VERSION</json.version></properties>
<dependencies><dependency><groupId>com.fasterxml.jackson.core</groupId><artifactId>jackson-databind</artifactId>
<version>${json.version}</version></dependency></dependencies></project>"""
# A package with one of its frames, and a frame that only looks like one.
YAML = "pyyaml", "Scanner.scan (yaml/scanner.py)", "load (ruamel/yaml/main.py)"
LODASH = "lodash", "map (/app/node_modules/lodash/map.js)", "map (/app/node_modules/lodash-es/map.js)"
BABEL = "@babel/core", "run (node_modules/@babel/core/lib/a.js)", "run (node_modules/@babel/core/node_modules/x/a.js)"
GUAVA = "com.google.guava:guava", "com.google.common.cache.LocalCache.get", "com.google.gson.Gson.toJson"
ZLIB = "zlib", "deflate (libz.so)", "ZSTD_compress (libzstd.so)"
FILES = [
    ("uv.lock", OWN_PROJECT + TOML.format("PyYAML", '{ registry = "x" }'), YAML),
    ("api/poetry.lock", '[[package]]\nname = "pyyaml"\nversion = "VERSION"\n', YAML),
    ("pylock.toml", '[[packages]]\nname = "pyyaml"\nversion = "VERSION"\n', YAML),
    ("Pipfile.lock", json.dumps({"default": {"pyyaml": {"version": "==VERSION"}}}), YAML),
    (
        "requirements/prod.txt",
        "-r base.txt\nPyYAML[c] == VERSION ; os_name=='posix' \\\n  --hash=sha256:VERSION\n",
        YAML,
    ),
    ("pyproject.toml", '[project]\nversion = "VERSION"\ndependencies = ["pyyaml==VERSION"]\n', YAML),
    (
        "requirements.txt",
        "django==5\ndjango-filter==VERSION  # via -r\n",
        ("django-filter", "Filter.filter (django_filters/filters.py)", "inner (django/core/handlers.py)"),
    ),
    (
        "package-lock.json",
        json.dumps({"packages": {"": {"version": "VERSION"}, "node_modules/lodash": {"version": "VERSION"}}}),
        LODASH,
    ),
    ("package-lock.json", json.dumps({"dependencies": {"@babel/core": {"version": "VERSION"}}}), BABEL),
    ("yarn.lock", '"@babel/core@^1", "@babel/core@^1.1":\n  version "VERSION"\n  resolved "x"\n', BABEL),
    ("yarn.lock", '__metadata:\n  version: 8\n\n"lodash@npm:^1":\n  version: VERSION\n', LODASH),
    ("pnpm-lock.yaml", "packages:\n\n  '@babel/core@VERSION':\n    resolution: {}\n", BABEL),
    ("pnpm-lock.yaml", "packages:\n\n  /lodash/VERSION:\n    dev: false\n", LODASH),
    (
        "Cargo.lock",
        TOML.format("serde-json", '"registry+x"') + '[[package]]\nname = "shop"\nversion = "VERSION"\n',
        ("serde-json", "<serde_json::Value as Clone>::clone (shop)", "serde::de::visit (shop)"),
    ),
    (
        "pom.xml",
        POM,
        (
            "com.fasterxml.jackson.core:jackson-databind",
            "com/fasterxml/jackson/databind/ObjectMapper.readValue",
            "com.fasterxml.uuid.Generators.next",
        ),
    ),
    ("gradle.lockfile", "com.google.guava:guava:VERSION=runtimeClasspath\nempty=\n", GUAVA),
    ("build.gradle.kts", 'dependencies { implementation("com.google.guava:guava:VERSION") }', GUAVA),
    (
        "gradle/libs.versions.toml",
        '[versions]\ng = "VERSION"\n[libraries]\nguava = { module = "com.google.guava:guava", version.ref = "g" }\n',
        GUAVA,
    ),
    ("conan.lock", json.dumps({"requires": ["zlib/VERSION#f52e03ae%1733936244.862"]}), ZLIB),
    ("vcpkg.json", json.dumps({"dependencies": ["fmt", {"name": "zlib", "version>=": "VERSION"}]}), ZLIB),
]


def upgrades(path, text, encoding="utf-8"):
    old, new = (text.replace("VERSION", version).encode(encoding) for version in ("1.4.0", "1.5.0"))
    return upgrades_between(path, format_of(path), old, new)


@pytest.mark.parametrize(("path", "text", "package"), FILES, ids=[path for path, *_ in FILES])
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r"), ("utf-8", " \n")],
)
def test_an_upgrade_is_read_with_both_versions_and_its_frames(path, text, package, encoding, newline):
    [upgrade] = upgrades(path, text.replace("\n", newline), encoding)
    name, frame, other = package
    assert (upgrade.package, upgrade.old, upgrade.new) == (name, "1.4.0", "1.5.0")
    assert re.search(upgrade.frames, frame)
    assert not re.search(upgrade.frames, other)


def test_go_modules_follow_replacements_and_the_toolchain():
    text = """module shop\ngo VERSION\nrequire (\n\tgopkg.in/yaml.v3 vVERSION // indirect\n\ta.io/b v1.0.0\n)
        replace a.io/b => a.io/fork vVERSION\nexclude a.io/c vVERSION\n"""
    found = {upgrade.package: upgrade for upgrade in upgrades("go.mod", text)}
    frames = ["a.io/b/x.(*T).Do (t.go)", "runtime.mallocgc (malloc.go)", "gopkg.in/yaml%2ev3.parse", "a.io/b/v2.Do"]
    frames += ["main.main (main.go)"]
    matched = {name: [frame for frame in frames if re.search(found[name].frames, frame)] for name in found}
    assert matched == {"a.io/b": frames[:1], "go": frames[1:2], "gopkg.in/yaml.v3": frames[2:3]}
    assert (found["a.io/b"].old, found["a.io/b"].new) == ("v1.4.0", "v1.5.0")


@pytest.mark.parametrize("path", sorted({path for path, *_ in FILES}))
@pytest.mark.parametrize(
    "content", [b"<<<<<<< HEAD\n", b"[1]", b'package = [3]\n{"packages": 3', b"\xff\x00", b"[" * 5000]
)
def test_a_malformed_file_has_no_upgrades(path, content):
    assert upgrades_between(path, format_of(path), b"", content) == []


def test_a_frame_names_its_library():
    libraries = {
        "Session.execute (sqlalchemy/orm/session.py)": "sqlalchemy",
        "map (/app/node_modules/a/node_modules/@b/c/x.js)": "@b/c",
        "github.com/gin-gonic/gin.(*Context).Next (context.go)": "github.com/gin-gonic/gin",
        "com.google.gson.internal.Streams.write": "com.google.gson",
        "serde_json::de::from_str (shop)": "serde_json",
        "deflate (libz.so)": "libz",
        "memcpy (libc.so)": "",
        "_PyObject_Malloc (libpython.so)": "",
    }
    assert {frame: library_of(frame) for frame in libraries} == libraries


def test_the_library_behind_a_rise_is_the_one_that_own_code_calls():
    above = ("run (uvicorn/main.py)", "view (shop/views.py)")
    query = Growth((*above, "load (sqlalchemy/orm.py)", "step (libsqlite3.so)"), 0, 0.03)
    own = Growth((*above, "render (jinja2/runtime.py)", "money (shop/views.py)"), 0.01, 0.02)
    assert library_behind(above[1], [query, own], ["shop/views.py"]) == "sqlalchemy"
    assert library_behind(above[1], [own], ["shop/views.py"]) == ""
    assert library_behind(above[1], [query], []) == ""
