"""How often `perfsift diff` fails an unchanged real program, and how often it catches a changed one.

Records two programs with eBPF into FOLDER, unless the recordings are there already, and compares all pairs.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import permutations, product
from pathlib import Path

from perfsift.config import Service
from perfsift.demo import STEPS, DemoRepository, Step
from perfsift.demo.steps import Replace
from perfsift.ingest import read_profiles
from perfsift.ingest.folded import write_folded
from perfsift.profiler.recorder import Recorder
from perfsift.queries.comparing import compare_sides, side_of

RATE, SECONDS = 499, 3
UNCHANGED_RUNS, CHANGED_RUNS = 20, 5

SCRIPT = """\
import ast, csv, decimal, difflib, hashlib, io, json, random, re, statistics, textwrap, zlib

rng = random.Random()
WORDS = re.findall("[a-z]+", difflib.SequenceMatcher.__doc__)
SOURCE = open(textwrap.__file__).read()

def make_rows():
    return [{"id": n, "note": " ".join(rng.choices(WORDS, k=8)), "price": rng.random()} for n in range(400)]
def archive(rows):
    return hashlib.sha256(zlib.compress(json.dumps(rows, indent=1).encode())).hexdigest()
def tabulate(rows):
    file = io.StringIO()
    csv.DictWriter(file, list(rows[0])).writerows(rows)
    return list(csv.reader(file.getvalue().splitlines()))
def summarise(rows):
    return statistics.stdev(row["price"] for row in rows), sum(decimal.Decimal(row["price"]) for row in rows)
def compare(rows):
    return difflib.get_close_matches(rows[0]["note"], [row["note"] for row in rows[:25]])
def wrap(rows):
    return [textwrap.fill(row["note"], 20) for row in rows[:150]]
def lint():
    return sum(isinstance(node, ast.Call) for node in ast.walk(ast.parse(SOURCE)))

while True:
    rows = make_rows()
    archive(rows), tabulate(rows), summarise(rows), compare(rows), wrap(rows), lint()
"""
PARCELS = "        parcels: list[int] = []\n"
SHOP_CHANGES = {
    "unchanged": None,
    "slower": Step("Slow down", (Replace("shop/cart.py", PARCELS, f"{PARCELS}        for _ in range(700): pass\n"),)),
    **{f"demo-{step.planted}": step for step in STEPS if step.planted != "harmless"},
}
SCRIPT_CHANGES = {
    "unchanged": SCRIPT,
    "slower": SCRIPT.replace(
        "    return statistics", "    [json.dumps(row) for row in rows[:200]]\n    return statistics"
    ),
}
EXPECTED = {  # the kind and the subroutine
    "shop-slower": ("slower", "Cart.shipping"),
    "script-slower": ("slower", "summarise"),
    **{f"shop-demo-{step.planted}": (step.planted, step.subroutine) for step in STEPS if step.planted != "harmless"},
}


def programs(folder):
    for name, step in SHOP_CHANGES.items():
        repository = DemoRepository.create(folder / f"shop-{name}")
        if step:
            repository.commit(step)
        yield f"shop-{name}", repository.command()
    for name, source in SCRIPT_CHANGES.items():
        (script := folder / f"script-{name}" / "script.py").parent.mkdir()
        script.write_text(source)
        yield f"script-{name}", [sys.executable, str(script)]


def record_all(folder):
    """The programs take turns, so that changes in the machine's speed affect all alike."""
    with tempfile.TemporaryDirectory() as scratch, Recorder(RATE, "bcc") as recorder:
        commands = dict(programs(Path(scratch)))
        for run, (name, command) in product(range(UNCHANGED_RUNS), commands.items()):
            if name in EXPECTED and run % (UNCHANGED_RUNS // CHANGED_RUNS):
                continue
            with recorder.launch(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
                time.sleep(SECONDS)
                process.terminate()
            with (folder / f"{name}.{run}.folded").open("w") as file:
                write_folded(recorder.take().merged(), file)


def fails_gate(comparison):
    return bool(comparison.regressions or comparison.problem)


def measure(folder):
    def compared(pairs):
        return [compare_sides(("before", "after"), pair, Service()) for pair in pairs]

    def recordings(name):
        return [side_of(read_profiles(path)) for path in sorted(folder.glob(f"{name}.*.folded"))]

    for program in ("shop", "script"):
        outcomes = compared(permutations(recordings(f"{program}-unchanged"), 2))
        failed, listing = sum(map(fails_gate, outcomes)), sum(bool(outcome.differences) for outcome in outcomes)
        print(f"{program}-unchanged: {failed} of {len(outcomes)} pairs fail the gate, and {listing} list anything")
    for name, (kind, subroutine) in EXPECTED.items():
        outcomes = compared(product(recordings(f"{name.split('-')[0]}-unchanged"), recordings(name)))
        listed = [difference for outcome in outcomes for difference in outcome.differences]
        right = [
            difference
            for difference in listed
            if difference.kind == kind and difference.subroutine.startswith(subroutine)
        ]
        size = sum(
            difference.moved if kind == "moved" else difference.after - difference.before for difference in right
        ) / max(len(right), 1)
        others = Counter(
            f"{difference.subroutine} {difference.kind}" for difference in listed if difference not in right
        )
        print(
            f"{name}: {len(right)} of {len(outcomes)} pairs show {subroutine} as {kind}, by {size:.1%} on average; "
            f"{sum(map(fails_gate, outcomes))} fail the gate; also listed: {dict(others) or 'nothing'}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    if not any(folder.glob("*.folded")):
        record_all(folder)
    measure(folder)
