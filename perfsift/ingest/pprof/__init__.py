"""The messages of pprof's `profile.proto`, for those who read the format and those who write it."""

from perfsift.ingest.pprof.schema import message_classes

# Only the fields that perfsift uses: the library skips the others. The strings are declared as bytes, so that one
# symbol in another encoding does not get a whole profile refused.
Pprof = message_classes(
    "perftools.profiles",
    {
        "Profile": [
            (1, "sample_type", "ValueType*"),
            (2, "sample", "Sample*"),
            (3, "mapping", "Mapping*"),
            (4, "location", "Location*"),
            (5, "function", "Function*"),
            (6, "string_table", "bytes*"),
            (9, "time_nanos", "int64"),
            (10, "duration_nanos", "int64"),
            (11, "period_type", "ValueType"),
            (12, "period", "int64"),
            (14, "default_sample_type", "int64"),
        ],
        "ValueType": [(1, "type", "int64"), (2, "unit", "int64")],
        "Sample": [(1, "location_id", "uint64*"), (2, "value", "int64*"), (3, "label", "Label*")],
        "Label": [(1, "key", "int64"), (2, "str", "int64"), (3, "num", "int64")],
        "Mapping": [(1, "id", "uint64"), (5, "filename", "int64"), (7, "has_functions", "bool")],
        "Location": [(1, "id", "uint64"), (2, "mapping_id", "uint64"), (4, "line", "Line*")],
        "Line": [(1, "function_id", "uint64"), (2, "line", "int64")],
        "Function": [(1, "id", "uint64"), (2, "name", "int64"), (3, "system_name", "int64"), (4, "filename", "int64")],
    },
)["Profile"]

__all__ = ["Pprof", "message_classes"]
