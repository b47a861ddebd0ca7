"""Says which functions got dearer between two commits, by cProfile and by counts of bytecodes, without perfsift."""

import ast
import statistics
import subprocess
from contextlib import suppress
from typing import NamedTuple

from perfsift.core.frames import split_frame

ROOT = "step (workload.py)"


class Cost(NamedTuple):
    """Of a function in one step. Its own time includes the C code that it calls."""

    calls: float = 0
    time: float = 0
    own_time: float = 0
    bytecodes: int = 0
    own_bytecodes: int = 0


# By how much a figure must rise: as a factor, and as a share of the whole step.
COUNTED = {"calls": (1.02, 0), "own_bytecodes": (1.05, 0.001)}
TIMED = {"time": (1.08, 0.03), "own_time": (1.2, 0.007), "bytecodes": (1.08, 0.01)}
IF_EDITED = {"time": (1.05, 0.01), "bytecodes": (1.02, 0.001)}


def grown(old, new, edits=None):
    """Returns the functions that got dearer. Without `edits`, only counts tell, as they have no noise."""
    whole, found = old[ROOT], {}
    same = [name for name in new if name in old and old[name].own_bytecodes == new[name].own_bytecodes]
    ratios = [new[name].own_time / old[name].own_time for name in same if old[name].own_time > whole.time / 500]
    drift = statistics.median(ratios) if len(ratios) >= 5 else 1  # between two processes, in code that did not change
    for name, cost in new.items():
        was, now = old.get(name, Cost()), cost._replace(time=cost.time / drift, own_time=cost.own_time / drift)
        limits = COUNTED if edits is None else COUNTED | TIMED | (IF_EDITED if split_frame(name) in edits else {})
        why = []
        for figure, (factor, share) in limits.items():
            before, after = getattr(was, figure), getattr(now, figure)
            if after > factor * before and after - before > share * getattr(whole, figure.removeprefix("own_")):
                why.append(figure)
        if why and name != ROOT:
            rise = round(100 * (now.time - was.time) / whole.time, 1)
            found[name] = {"calls": [round(was.calls), round(now.calls)], "rise_percent": rise, "why": why}
    return dict(sorted(found.items(), key=lambda item: -item[1]["rise_percent"]))


def functions_at(repo, commit, path):
    """Returns the syntax tree of each function in a file, without its docstring."""
    found = {}

    def visit(node, prefix):
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef):
                child.body = child.body[ast.get_docstring(child) is not None :]
                visit(child, f"{prefix}{child.name}.<locals>.")
                found[prefix + child.name] = found.get(prefix + child.name, "") + ast.dump(child)
            else:
                visit(child, f"{prefix}{child.name}." if isinstance(child, ast.ClassDef) else prefix)

    source = subprocess.run(["git", "-C", repo, "show", f"{commit}:{path}"], capture_output=True).stdout
    with suppress(SyntaxError):
        visit(ast.parse(source), "")
    return found


def edited(repo, commit):
    command = ["git", "-C", repo, "diff", "--name-only", "--no-renames", f"{commit}^", commit, "--", "*.py"]
    edits = set()
    for path in subprocess.check_output(command, text=True).splitlines():
        old = functions_at(repo, f"{commit}^", path)
        edits |= {(name, path) for name, tree in functions_at(repo, commit, path).items() if old.get(name) != tree}
    return edits


def successor(name, then, later):
    """Returns the one function that a later commit made of this one: its namesake, or its equal in its file."""
    fresh = [other for other in later if other not in then]
    moved = [other for other in fresh if split_frame(other)[0] == split_frame(name)[0]]
    renamed = [
        other
        for other in fresh
        if split_frame(other)[1] == split_frame(name)[1]
        and (later[other].calls, later[other].own_bytecodes) == (then[name].calls, then[name].own_bytecodes)
    ]
    return found[0] if len(found := moved or renamed) == 1 else None


def labels(repo, guilty, costs):
    """`costs` has each function's, at `before` and `after` and, with a guilty commit, at `guilty^` and `guilty`."""
    edits = edited(repo, guilty) if guilty else set()
    grew = grown(costs["guilty^"], costs["guilty"], edits) if guilty else {}
    changed = [name for name in grew if split_frame(name) in edits]
    for name in [name for name in grew if name not in costs["after"]]:
        if later := successor(name, costs["guilty"], costs["after"]):
            grew[later] = grew[name]
            changed += [later] * (name in changed)
    spans = [("before", "guilty^"), ("guilty", "after")] if guilty else [("before", "after")]
    others = {name: rise for old, new in spans for name, rise in grown(costs[old], costs[new]).items()}
    others = {name: rise for name, rise in others.items() if name not in grew}
    return {"changed": changed, "grew": grew, "grew_by_other_commits": others}
