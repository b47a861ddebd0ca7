"""Where each CPython version keeps what the walker reads, on 64-bit Linux. A test checks them against the headers."""

from perfsift.ebpf import abi
from perfsift.ebpf.abi import Layout, LineFormat, Recipe

Version = tuple[int, int]

_3_9 = Layout(
    runtime_interpreters=32,
    interpreter_next=0,
    interpreter_threads=8,
    thread_next=8,
    thread_id=176,
    thread_frame=24,
    thread_base_frame=-1,
    cframe_frame=-1,
    cframe_previous=-1,
    frame_code=32,
    frame_previous=24,
    frame_owner=-1,
    entry_owner=-1,
    frame_instruction=104,
    object_type=8,
    code_name=112,
    code_file=104,
    code_first_line=40,
    code_line_table=120,
    code_instructions=-1,
    line_format=LineFormat.STEPS,
    text_length=16,
    text_state=32,
    text_width_bit=2,
    text_ascii_data=48,
    text_compact_data=72,
)
_3_10 = _3_9._replace(frame_instruction=96, line_format=LineFormat.RANGES)
_3_11 = _3_9._replace(
    runtime_interpreters=40,
    interpreter_threads=16,
    thread_id=152,
    thread_frame=56,
    cframe_frame=8,
    cframe_previous=16,
    frame_previous=48,
    frame_owner=69,
    frame_instruction=56,
    code_name=128,
    code_file=112,
    code_first_line=72,
    code_line_table=136,
    code_instructions=184,
    line_format=LineFormat.LOCATIONS,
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
    code_instructions=192,
    text_ascii_data=40,
    text_compact_data=56,
)

# From 3.13 the interpreter begins `_PyRuntime` with `_Py_DebugOffsets`. These are its words, in 3.13, 3.14 and 3.15.
_PUBLISHED = {
    "runtime_interpreters": (5, 5, 5),
    "interpreter_next": (8, 8, 8),
    "interpreter_threads": (9, 9, 9),
    "thread_next": (21, 24, 24),
    "thread_frame": (23, 26, 26),
    "thread_base_frame": (None, None, 27),
    "thread_id": (24, 27, 30),
    "frame_previous": (29, 32, 40),
    "frame_code": (30, 33, 41),
    "frame_instruction": (31, 34, 42),
    "frame_owner": (33, 36, 44),
    "code_file": (35, 40, 48),
    "code_name": (37, 42, 50),
    "code_line_table": (38, 43, 51),
    "code_first_line": (39, 44, 52),
    "code_instructions": (43, 48, 56),
    "object_type": (45, 51, 59),
    "text_state": (68, 78, 90),
    "text_length": (69, 79, 91),
    "text_ascii_data": (70, 80, 92),
    "text_compact_data": (70, 80, 92),
}
PUBLISHED_BYTES = 1024

_VERSION_WORD, _FREE_THREADED_WORD = 1, 2
_UTF8_FIELDS = 16  # what a str of other letters than ASCII has before its data


def _published(minor: int, is_free_threaded: bool) -> Recipe:
    words = {field: word for field, places in _PUBLISHED.items() if (word := places[minor - 13])}
    fixed = _3_12._replace(cframe_frame=-1, **dict.fromkeys(words, 0))
    width_bit = 8 if is_free_threaded and minor >= 14 else 2
    return Recipe(fixed._replace(text_compact_data=_UTF8_FIELDS, text_width_bit=width_bit), words)


RECIPES = {  # by the minor version, and whether the build is free-threaded
    (9, False): Recipe(_3_9, {}, "PyCMethod_New"),
    (10, False): Recipe(_3_10, {}, "PyIter_Send"),
    (11, False): Recipe(_3_11, {}, "PyType_GetQualName"),
    (12, False): Recipe(_3_12, {}, "PyType_FromMetaclass"),
    **{(minor, free): _published(minor, free) for minor in (13, 14, 15) for free in (False, True)},
}
VERSIONS: list[Version] = [(3, minor) for minor, is_free_threaded in RECIPES if not is_free_threaded]
PUBLISHED = [version for version in VERSIONS if RECIPES[version[1], False].words]


def published_layout(version: Version, hexversion: int, runtime: bytes) -> Layout | None:
    """Return the layout that an interpreter states in `_Py_DebugOffsets`, if it passes sanity checks."""
    table = abi.words(runtime.ljust(PUBLISHED_BYTES, b"\0"))
    if table[_VERSION_WORD] != hexversion or table[_FREE_THREADED_WORD] > 1:
        return None
    fixed, words, _ = RECIPES[version[1], bool(table[_FREE_THREADED_WORD])]
    layout = fixed._replace(**{field: getattr(fixed, field) + table[word] for field, word in words.items()})
    believable = (
        max(layout) < 1 << 20
        and max(layout.frame_code, layout.frame_previous) + 8 <= layout.frame_owner < abi.FRAME_SIZE
        and layout.object_type < layout.code_first_line < layout.code_file < layout.code_name <= abi.CODE_SIZE - 8
        and layout.object_type < layout.text_length < layout.text_state < layout.text_ascii_data < 128
    )
    return layout if believable else None
