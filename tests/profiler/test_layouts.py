import os
import subprocess

import pytest

from perfsift.ebpf import abi
from perfsift.ebpf.abi import Layout
from perfsift.profiler import procfs
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.cpython import find_python
from perfsift.profiler.layouts import PUBLISHED, published_layout

FIELDS = {
    "runtime_interpreters": "offsetof(_PyRuntimeState, interpreters.head)",
    "interpreter_next": "offsetof(PyInterpreterState, next)",
    "interpreter_threads": "offsetof(PyInterpreterState, FROM_3_11(threads.head, tstate_head))",
    "thread_next": "offsetof(PyThreadState, next)",
    "thread_id": "offsetof(PyThreadState, thread_id)",
    "thread_frame": "offsetof(PyThreadState, FROM_3_13(current_frame, FROM_3_11(cframe, frame)))",
    "thread_base_frame": "FROM_3_15(offsetof(PyThreadState, base_frame), -1)",
    "cframe_frame": "FROM_3_13(-1, FROM_3_11(offsetof(_PyCFrame, current_frame), -1))",
    "cframe_previous": "FROM_3_12(-1, FROM_3_11(offsetof(_PyCFrame, previous), -1))",
    "frame_code": "offsetof(FRAME, FROM_3_13(f_executable, f_code))",
    "frame_previous": "offsetof(FRAME, FROM_3_11(previous, f_back))",
    "frame_owner": "FROM_3_11(offsetof(FRAME, owner), -1)",
    "entry_owner": "FROM_3_14(FRAME_OWNED_BY_INTERPRETER, FROM_3_12(FRAME_OWNED_BY_CSTACK, -1))",
    "frame_instruction": "offsetof(FRAME, FROM_3_13(instr_ptr, FROM_3_11(prev_instr, f_lasti)))",
    "object_type": "offsetof(PyObject, ob_type)",
    "code_name": "offsetof(PyCodeObject, FROM_3_11(co_qualname, co_name))",
    "code_file": "offsetof(PyCodeObject, co_filename)",
    "code_first_line": "offsetof(PyCodeObject, co_firstlineno)",
    "code_line_table": "offsetof(PyCodeObject, FROM_3_10(co_linetable, co_lnotab))",
    "code_instructions": "FROM_3_11(offsetof(PyCodeObject, co_code_adaptive), -1)",
    "line_format": "FROM_3_11(2, FROM_3_10(1, 0))",
    "text_length": "offsetof(PyASCIIObject, length)",
    "text_state": "offsetof(PyASCIIObject, state)",
    "text_width_bit": "__builtin_ctz(*(unsigned *)&(PyASCIIObject){.state.kind = 1}.state)",
    "text_ascii_data": "sizeof(PyASCIIObject)",
    "text_compact_data": "sizeof(PyCompactUnicodeObject)",
}
SERIAL_NUMBER = "FROM_3_12(offsetof(PyCodeObject, co_qualname) - offsetof(PyCodeObject, co_version), 16)"
HEADERS = """\
#define Py_BUILD_CORE 1
#include <Python.h>
#include <stddef.h>
#include <frameobject.h>
#if PY_MINOR_VERSION >= 14
#include <internal/pycore_interpframe_structs.h>
#elif PY_MINOR_VERSION >= 11
#include <internal/pycore_frame.h>
#endif
#include <internal/pycore_interp.h>
#include <internal/pycore_runtime.h>
#define FRAME FROM_3_11(_PyInterpreterFrame, PyFrameObject)
"""
FROM = (
    "#if PY_MINOR_VERSION >= {0}\n#define FROM_3_{0}(new, old) new\n#else\n#define FROM_3_{0}(new, old) old\n#endif\n"
)


@pytest.mark.usefixtures("every_version")
def test_offsets_are_those_of_the_interpreters_own_headers(python, build_setting, cc):
    values = [
        "PY_MINOR_VERSION",
        "sizeof(FRAME)",
        "sizeof(PyCodeObject)",
        SERIAL_NUMBER,
        *map(FIELDS.get, Layout._fields),
    ]
    body = "".join(f'printf("%d ", (int)({value}));\n' for value in values)
    source = HEADERS + "".join(map(FROM.format, range(10, 16))) + f"int main(void) {{ {body} }}"
    include = build_setting("INCLUDEPY")
    program = cc(source, "offsets", f"-I{include}", f"-I{include}/internal/mimalloc")
    minor, frame_size, code_size, serial_number, *offsets = map(int, subprocess.check_output([program]).split())
    with subprocess.Popen([python, "-Sc", "input('>')"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.read(1)
        found = find_python(process.pid, procfs.regions(process.pid), Binaries())
        process.communicate(os.linesep.encode())
    assert found.version.split(".")[:2] == ["3", str(minor)]
    assert found.interpreter.layout == Layout(*offsets)
    assert 16 <= serial_number <= 80  # what `code_key` reads
    assert frame_size >= abi.FRAME_SIZE
    assert code_size >= abi.CODE_SIZE


@pytest.mark.parametrize("version", PUBLISHED)
@pytest.mark.parametrize("filling", [0, 8, 2**40])
def test_published_offsets_that_make_no_sense_are_not_believed(version, filling):
    table = b"".join(word.to_bytes(8, "little") for word in [0, 0x030D00F0, 0, *[filling] * 100])
    assert published_layout(version, 0x030D00F0, table[:800]) is None
