import json
import subprocess

import pytest

from perfsift.core.model import NO_LINE
from perfsift.ebpf.abi import LineFormat, LineTable
from perfsift.profiler.line_tables import FunctionLines

TABLES = """
import argparse, dis, json, sys
found = []
for function in vars(argparse.ArgumentParser).values():
    if code := getattr(function, "__code__", None):
        if sys.version_info < (3, 10):
            table, lines = code.co_lnotab, list(dis.findlinestarts(code))
        else:
            scale = 2 if sys.version_info < (3, 11) else 1
            table, lines = code.co_linetable, [(start // scale, line or 0) for start, _, line in code.co_lines()]
        found.append((min(sys.version_info[1] - 9, 2), code.co_firstlineno, table.hex(), lines))
print(json.dumps(found))
"""


@pytest.mark.usefixtures("every_version")
def test_a_sample_falls_on_the_line_that_ran_or_called_native_code(ebpf, record, script, python):
    source = """
        def work():
            for _ in range(2000): pass

            sum(range(8000))
            return None
        repeat(0.25, work)
    """
    path = script(source)
    loop = path.read_text().splitlines().index("def work():") + 2
    stacks = record(ebpf, python, "-S", path)
    lines = {line: count for (frame, line), count in stacks.profile.lines.items() if frame == "work (main.py)"}
    assert min(lines[loop], lines[loop + 2]) >= 5
    assert lines[loop] + lines[loop + 2] >= 0.9 * stacks.count("work")
    assert sum(stacks.profile.lines.values()) == stacks.profile.samples > stacks.profile.lines.get(NO_LINE, 0)


@pytest.mark.usefixtures("every_version")
def test_lines_are_those_that_the_interpreter_gives(python):
    functions = json.loads(subprocess.check_output([python, "-Sc", TABLES]))
    assert len(functions) > 20
    for format, first_line, data, expected in functions:
        table = FunctionLines(LineTable(first_line, 1, 1, format, bytes.fromhex(data)))
        assert [[at, table.line_at(at)] for at, _ in expected] == expected


@pytest.mark.parametrize("format", LineFormat)
@pytest.mark.parametrize("data", [b"", b"\xf7", b"\xff" * 8192, b"\xf0" + b"\x7f" * 8191, bytes(range(256))])
def test_a_damaged_table_gives_no_line_outside_the_code(format, data):
    assert FunctionLines(LineTable(1, 1, 1, format, data)).line_at(2**32 - 2) == 0
