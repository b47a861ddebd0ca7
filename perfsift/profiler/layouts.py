"""Where each CPython version keeps what the walker reads, on 64-bit Linux. A test checks them against the headers."""

from perfsift.ebpf.abi import Layout

_3_11 = Layout(
    runtime_interpreters=40,
    interpreter_next=0,
    interpreter_threads=16,
    thread_next=8,
    thread_id=152,
    thread_frame=56,
    cframe_frame=8,
    cframe_previous=16,
    frame_code=32,
    frame_previous=48,
    frame_owner=69,
    entry_owner=-1,
    object_type=8,
    code_name=128,
    code_file=112,
    code_first_line=72,
    text_length=16,
    text_state=32,
    text_ascii_data=48,
    text_compact_data=72,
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
_3_13 = _3_12._replace(
    runtime_interpreters=632,
    interpreter_next=7264,
    interpreter_threads=7344,
    thread_id=152,
    thread_frame=72,
    cframe_frame=-1,
)

LAYOUTS = {(3, 11): _3_11, (3, 12): _3_12, (3, 13): _3_13}
