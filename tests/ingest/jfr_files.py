"""Writes small JFR files, with the types that the JDK and async-profiler declare."""

import struct

START, TICKS = 1_772_452_800, 2_000_000_000
EVENT = ["startTime long", "stackTrace *jdk.types.StackTrace"]
SAMPLE = [*EVENT, "state *jdk.types.ThreadState", "contextId long"]
TYPES = {  # `*` marks a constant's key, and `[` an array
    **{name: [] for name in ("long", "int", "boolean", "java.lang.String")},
    "jdk.types.Symbol": ["string java.lang.String"],
    "java.lang.Class": ["name *jdk.types.Symbol"],
    "jdk.types.Method": ["type *java.lang.Class", "name *jdk.types.Symbol"],
    "jdk.types.FrameType": ["description java.lang.String"],
    "jdk.types.ThreadState": ["name java.lang.String"],
    "jdk.types.StackFrame": ["method *jdk.types.Method", "lineNumber int", "type *jdk.types.FrameType"],
    "jdk.types.StackTrace": ["truncated boolean", "frames [jdk.types.StackFrame"],
    "jdk.ActiveSetting": ["startTime long", "id long", "name java.lang.String", "value java.lang.String"],
    "jdk.ExecutionSample": SAMPLE,
    "jdk.CPUTimeSample": EVENT,
    "profiler.WallClockSample": [*SAMPLE, "samples int"],
    "jdk.ObjectAllocationInNewTLAB": [*EVENT, "tlabSize long"],
    "jdk.ObjectAllocationSample": [*EVENT, "weight long"],
    "profiler.LiveObject": [*EVENT, "allocationSize long"],
    "jdk.JavaMonitorEnter": [*EVENT, "duration long"],
    "jdk.ThreadPark": [*EVENT, "duration long"],
}
WORK, IDLE, CUT = 1, 2, 3  # stack traces
DEFAULT, RUNNABLE, SLEEPING = 1, 2, 3
SYMBOLS = ["shop/Cart", "total", "shop/Cart$$Lambda$7+0x00007f3a44000a08.1852704110", "run", "libz.so.1", "deflate"]
SYMBOLS += ["java/util/concurrent/ThreadPoolExecutor", "getTask"]
POOLS = {
    "jdk.types.Symbol": [[symbol] for symbol in SYMBOLS],
    "java.lang.Class": [[1], [3], [5], [7]],
    "jdk.types.Method": [[1, 2], [2, 4], [3, 6], [4, 8]],
    "jdk.types.FrameType": [["JIT compiled"], ["Native"]],
    "jdk.types.ThreadState": [["STATE_DEFAULT"], ["STATE_RUNNABLE"], ["STATE_SLEEPING"]],
    "jdk.types.StackTrace": [[0, 3, 3, 0, 2, 1, 2**64 - 1, 1, 2, 300, 1], [0, 1, 4, 0, 1], [1, 1, 1, 9, 1]],
}


def encoded(*values):
    data = bytearray()
    for value in values:
        if isinstance(value, str):
            data += encoded(3, len(value.encode())) + value.encode()
        elif isinstance(value, bytes):
            data += value
        else:
            groups = [value >> shift & 0x7F for shift in range(0, min(max(value.bit_length(), 1), 56), 7)]
            groups += [value >> 56] * (value >= 2**56)
            data += bytes(group | 0x80 for group in groups[:-1]) + bytes(groups[-1:])
    return bytes(data)


def _event(*values):
    size = len(body := encoded(*values)) + 4
    return bytes([size & 0x7F | 0x80, size >> 7 & 0x7F | 0x80, size >> 14 & 0x7F | 0x80, size >> 21]) + body


def chunk(*events, settings=(), types=TYPES, pools=POOLS):
    """An event is its type's name, its second, and its other fields."""
    ids, strings = {name: id for id, name in enumerate(types, 20)}, {}

    def element(tag, attributes, children=()):
        texts = [tag, *(str(text) for pair in attributes.items() for text in pair)]
        numbers = [strings.setdefault(text, len(strings)) for text in texts]
        return encoded(numbers[0], len(attributes), *numbers[1:], len(children), *children)

    def field(name, type):
        marks = {"*": {"constantPool": "true"}, "[": {"dimension": 1}}.get(type[0], {})
        return element("field", {"name": name, "class": ids[type.lstrip("*[")]} | marks)

    classes = [
        element("class", {"name": name, "id": ids[name]}, [field(*text.split()) for text in fields])
        for name, fields in types.items()
    ]
    root = element("root", {}, [element("metadata", {}, classes)])
    metadata = _event(0, 0, 0, 1, len(strings), *strings, root)
    events += tuple(("jdk.ActiveSetting", 0, ids["jdk.ExecutionSample"], *pair) for pair in dict(settings).items())
    body = b"".join(_event(ids[name], 5 + second * TICKS, *fields) for name, second, *fields in events)
    constants = [
        encoded(ids[name], len(rows), *(encoded(key, *row) for key, row in enumerate(rows, 1)))
        for name, rows in pools.items()
    ]
    start, rest = 68 + len(metadata) + len(body), metadata + body + _event(1, 0, 0, 0, 1, len(pools), *constants)
    return struct.pack(">4sHHqqqqqqqI", b"FLR\0", 2, 1, 68 + len(rest), start, 68, START * 10**9, 0, 5, TICKS, 1) + rest
