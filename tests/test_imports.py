"""Imports go one way, the algorithms touch nothing outside, and light commands stay light."""

import ast
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "perfsift"
LAYERS = [  # a part may import those on earlier lines, and none on its own
    {"core"},
    {"config", "stats", "regressions", "middleware"},
    {"tables"},
    {"ebpf", "ingest", "store", "detect", "dedup", "rootcause", "sim"},
    {"state", "profiler"},
    {"report"},
    {"scan"},
    {"queries"},
    {"notify", "operations"},
    {"bench"},
    {"server", "demo"},
    {"cli"},
    {"__init__", "__main__"},
]
LAYER = {part: number for number, parts in enumerate(LAYERS) for part in parts}
OUTSIDE_WORLD = {"duckdb", "sqlite3", "ray", "pyarrow", "subprocess", "os", "pathlib", "time", "socket", "tempfile"}
ALGORITHMS = ("stats.", "detect.", "dedup.", "rootcause.", "bench.detectors.", "bench.history.")
EDGES = {
    *(
        f"rootcause.{name}"
        for name in ("git", "plumbing", "commit_reader", "changelog", "timeline", "mirror", "sources")
    ),
    *(f"bench.history.{name}" for name in ("command", "runner", "revisions")),
    "detect.online.opening",
    "bench.detectors.registry",  # passes on the path of a trained model
}


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[:2] != ("demo", "shop"):  # the demo's service is a program of its own
            yield parts, imports_of(path)


@cache
def imports_of(path):
    return frozenset(imported_by(path))


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def libraries(names):
    return {name.split(".")[0] for name in names}


def test_imports_go_one_way():
    wrong = [
        f"{'.'.join(parts)} imports {name}"
        for parts, names in modules()
        for name in names
        if name.startswith("perfsift.")
        if (other := name.split(".")[1]) != parts[0] and LAYER[other] >= LAYER[parts[0]]
    ]
    assert wrong == []


def import_graph():
    """Each module, with the package's modules that it imports, also inside functions."""
    found = {".".join(parts).removesuffix(".__init__"): names for parts, names in modules()}
    graph = {}
    for module, names in found.items():
        own = (name.removeprefix("perfsift.") for name in names if name.startswith("perfsift."))
        graph[module] = {name if name in found else name.rpartition(".")[0] for name in own} - {module}
    return graph


def test_no_modules_import_each_other_in_a_circle():
    order = list(TopologicalSorter(import_graph()).static_order())  # a CycleError names the circle
    assert order.index("core.errors") < order.index("server.app")


def test_the_servers_folders_import_one_way():
    graph, parts = import_graph(), TopologicalSorter()
    for module in graph:
        for other in graph[module]:
            (top, part, *_), (other_top, other_part, *_) = f"{module}.".split("."), f"{other}.".split(".")
            if top == other_top == "server" and part != other_part:
                parts.add(part, other_part)
                assert module.count(".") == 1 or (PACKAGE / "server" / other_part).is_dir(), f"{module} imports {other}"
    assert {"web", "pages", "app"} < set(parts.static_order())  # a CycleError names the circle


def test_algorithms_touch_no_files_clock_or_cluster():
    pure = [(parts, names) for parts, names in modules() if ".".join(parts).startswith(ALGORITHMS)]
    wrong = {
        parts: found
        for parts, names in pure
        if ".".join(parts) not in EDGES
        if (found := libraries(names) & OUTSIDE_WORLD)
    }
    assert pure
    assert wrong == {}


def test_one_module_starts_git():
    starts = re.compile(r'\["git", ')
    assert [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if starts.search(path.read_text())] == [
        Path("core/git.py")
    ]


@pytest.mark.parametrize(
    ("library", "part"),
    [("duckdb", "store"), ("botocore", "store"), ("sqlite3", "state"), ("sqlalchemy", "state"), ("ray", "scan")],
)
def test_one_part_knows_each_engine(library, part):
    users = {parts for parts, names in modules() if library in libraries(names)}
    assert {parts[0] for parts in users - {("store", "postgres")}} == {part}  # that one has the connections and locks


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from perfsift.cli import make_parser; make_parser()", {"numpy", "pydantic", "pyarrow", "rich", "ray"}),
        ("import perfsift.profiler.recording, perfsift.store", {"ray", "scipy", "sklearn"}),
        ("import perfsift.queries.reporting, perfsift.report.as_text", {"ray", "scipy", "sklearn", "alembic"}),
        ("import perfsift.scan.runner", {"ray"}),
        ("import perfsift.profiler.agent.main_loop", {"ray", "scipy", "sklearn", "pyarrow", "duckdb", "fastapi"}),
    ],
)
def test_heavy_libraries_load_only_where_used(code, unwanted):
    loaded = subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True)
    assert libraries(loaded.split()) & unwanted == set()
