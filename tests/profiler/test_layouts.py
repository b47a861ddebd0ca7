import subprocess

from perfsift.ebpf.abi import Layout
from perfsift.profiler.layouts import LAYOUTS

FIELDS = {
    "runtime_interpreters": "offsetof(_PyRuntimeState, interpreters.head)",
    "interpreter_next": "offsetof(PyInterpreterState, next)",
    "interpreter_threads": "offsetof(PyInterpreterState, threads.head)",
    "thread_next": "offsetof(PyThreadState, next)",
    "thread_id": "offsetof(PyThreadState, thread_id)",
    "thread_frame": "offsetof(PyThreadState, FROM_3_13(current_frame, cframe))",
    "cframe_frame": "FROM_3_13(-1, offsetof(_PyCFrame, current_frame))",
    "cframe_previous": "FROM_3_12(-1, offsetof(_PyCFrame, previous))",
    "frame_code": "offsetof(_PyInterpreterFrame, FROM_3_13(f_executable, f_code))",
    "frame_previous": "offsetof(_PyInterpreterFrame, previous)",
    "frame_owner": "offsetof(_PyInterpreterFrame, owner)",
    "entry_owner": "FROM_3_12(FRAME_OWNED_BY_CSTACK, -1)",
    "object_type": "offsetof(PyObject, ob_type)",
    "code_name": "offsetof(PyCodeObject, co_qualname)",
    "code_file": "offsetof(PyCodeObject, co_filename)",
    "code_first_line": "offsetof(PyCodeObject, co_firstlineno)",
    "text_length": "offsetof(PyASCIIObject, length)",
    "text_state": "offsetof(PyASCIIObject, state)",
    "text_ascii_data": "sizeof(PyASCIIObject)",
    "text_compact_data": "sizeof(PyCompactUnicodeObject)",
}
HEADERS = """\
#define Py_BUILD_CORE 1
#include <Python.h>
#include <internal/pycore_frame.h>
#include <internal/pycore_interp.h>
#include <internal/pycore_runtime.h>
"""
FROM = (
    "#if PY_MINOR_VERSION >= {0}\n#define FROM_3_{0}(new, old) new\n#else\n#define FROM_3_{0}(new, old) old\n#endif\n"
)


def test_offsets_are_those_of_the_interpreters_own_headers(build_setting, cc):
    values = ["PY_MAJOR_VERSION", "PY_MINOR_VERSION", *(FIELDS[field] for field in Layout._fields)]
    body = "".join(f'printf("%d ", (int)({value}));\n' for value in values)
    source = f"{HEADERS}{FROM.format(12)}{FROM.format(13)}int main(void) {{ {body} }}"
    program = cc(source, "offsets", f"-I{build_setting('INCLUDEPY')}")
    major, minor, *offsets = map(int, subprocess.check_output([program]).split())
    assert LAYOUTS[major, minor] == Layout(*offsets)
