"""Where each CPython version keeps what the walker reads, on 64-bit Linux. A test checks them against the headers."""

from typing import NamedTuple

from perfsift.ebpf import abi
from perfsift.ebpf.abi import Layout

Version = tuple[int, int]

_3_9 = Layout(
    runtime_interpreters=32,
    interpreter_next=0,
    interpreter_threads=8,
    thread_next=8,
    thread_id=176,
    thread_frame=24,
    cframe_frame=-1,
    cframe_previous=-1,
    frame_code=32,
    frame_previous=24,
    frame_owner=-1,
    entry_owner=-1,
    object_type=8,
    code_name=112,
    code_file=104,
    code_first_line=40,
    text_length=16,
    text_state=32,
    text_width_bit=2,
    text_ascii_data=48,
    text_compact_data=72,
)
_3_11 = _3_9._replace(
    runtime_interpreters=40,
    interpreter_threads=16,
    thread_id=152,
    thread_frame=56,
    cframe_frame=8,
    cframe_previous=16,
    frame_previous=48,
    frame_owner=69,
    code_name=128,
    code_file=112,
    code_first_line=72,
)
_3_12 = _3_11._replace(
    interpreter_threads=72,
    thread_id=136,
    cframe_frame=0,
    cframe_previous=-1,
    frame_code=0,
    frame_previous=8,
    frame_owner=70,
    entry_owner=3,
    code_first_line=68,
    text_ascii_data=40,
    text_compact_data=56,
)
LAYOUTS = {(3, 9): _3_9, (3, 10): _3_9, (3, 11): _3_11, (3, 12): _3_12}


class Published(NamedTuple):
    """Which words of `_Py_DebugOffsets` hold what. The interpreter begins `_PyRuntime` with that table."""

    words: dict[str, int]  # for the fields of `Layout`
    free_threaded_width_bit: int = 2


PUBLISHED = {
    (3, 13): Published(
        {
            "runtime_interpreters": 5,
            "interpreter_next": 8,
            "interpreter_threads": 9,
            "thread_next": 21,
            "thread_frame": 23,
            "thread_id": 24,
            "frame_previous": 29,
            "frame_code": 30,
            "frame_owner": 33,
            "code_file": 35,
            "code_name": 37,
            "code_first_line": 39,
            "object_type": 45,
            "text_state": 68,
            "text_length": 69,
            "text_ascii_data": 70,
        }
    ),
    (3, 14): Published(
        {
            "runtime_interpreters": 5,
            "interpreter_next": 8,
            "interpreter_threads": 9,
            "thread_next": 24,
            "thread_frame": 26,
            "thread_id": 27,
            "frame_previous": 32,
            "frame_code": 33,
            "frame_owner": 36,
            "code_file": 40,
            "code_name": 42,
            "code_first_line": 44,
            "object_type": 51,
            "text_state": 78,
            "text_length": 79,
            "text_ascii_data": 80,
        },
        free_threaded_width_bit=8,
    ),
}
PUBLISHED_BYTES = 1024
VERSIONS = [*LAYOUTS, *PUBLISHED]

_VERSION_WORD, _FREE_THREADED_WORD = 1, 2
_UTF8_FIELDS = 16  # what a str of other letters than ASCII has before its data


def published_layout(version: Version, hexversion: int, runtime: bytes) -> Layout | None:
    """The layout that an interpreter states at the start of `_PyRuntime`, if that is believable."""
    table = abi.words(runtime.ljust(PUBLISHED_BYTES, b"\0"))
    if table[_VERSION_WORD] != hexversion or table[_FREE_THREADED_WORD] > 1:
        return None
    published = PUBLISHED[version]
    layout = _3_12._replace(cframe_frame=-1, **{field: table[word] for field, word in published.words.items()})
    layout = layout._replace(text_compact_data=layout.text_ascii_data + _UTF8_FIELDS)
    if table[_FREE_THREADED_WORD]:
        layout = layout._replace(text_width_bit=published.free_threaded_width_bit)
    believable = (
        max(layout) < 1 << 20
        and max(layout.frame_code, layout.frame_previous) + 8 <= layout.frame_owner < abi.FRAME_SIZE
        and layout.object_type < layout.code_first_line < layout.code_file < layout.code_name <= abi.CODE_SIZE - 8
        and layout.object_type < layout.text_length < layout.text_state < layout.text_ascii_data < 128
    )
    return layout if believable else None
