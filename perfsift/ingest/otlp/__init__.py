"""The messages of OpenTelemetry's profiles, `v1development` as of version 1.10 of the protocol."""

from perfsift.ingest.pprof.schema import message_classes

# Only the fields that perfsift uses. A request to export them has the same fields as `ProfilesData`.
_CLASSES = message_classes(
    "opentelemetry.proto.profiles.v1development",
    {
        "ProfilesData": [(1, "resource_profiles", "ResourceProfiles*"), (2, "dictionary", "ProfilesDictionary")],
        "ResourceProfiles": [(1, "resource", "Resource"), (2, "scope_profiles", "ScopeProfiles*")],
        "Resource": [(1, "attributes", "KeyValue*")],
        "KeyValue": [(1, "key", "string"), (2, "value", "AnyValue"), (3, "key_strindex", "int32")],
        "AnyValue": [(1, "string_value", "string"), (2, "bool_value", "bool"), (8, "string_value_strindex", "int32")],
        "ScopeProfiles": [(2, "profiles", "Profile*")],
        "Profile": [
            (1, "sample_type", "ValueType"),
            (2, "samples", "Sample*"),
            (3, "time_unix_nano", "fixed64"),
            (4, "duration_nano", "uint64"),
            (5, "period_type", "ValueType"),
            (6, "period", "int64"),
        ],
        "ValueType": [(1, "type_strindex", "int32"), (2, "unit_strindex", "int32")],
        "Sample": [
            (1, "stack_index", "int32"),
            (2, "attribute_indices", "int32*"),
            # Now a number, which is then skipped. Up to 1.9 it was the list of attributes, and so tells those versions.
            (3, "older_attribute_indices", "bytes"),
            (4, "values", "int64*"),
            (5, "timestamps_unix_nano", "fixed64*"),
        ],
        "ProfilesDictionary": [
            (1, "mapping_table", "Mapping*"),
            (2, "location_table", "Location*"),
            (3, "function_table", "Function*"),
            (5, "string_table", "string*"),
            (6, "attribute_table", "KeyValueAndUnit*"),
            (7, "stack_table", "Stack*"),
        ],
        "Mapping": [(4, "filename_strindex", "int32")],
        "Location": [(1, "mapping_index", "int32"), (3, "lines", "Line*")],
        "Line": [(1, "function_index", "int32"), (2, "line", "int64")],
        "Function": [
            (1, "name_strindex", "int32"),
            (2, "system_name_strindex", "int32"),
            (3, "filename_strindex", "int32"),
        ],
        "KeyValueAndUnit": [(1, "key_strindex", "int32"), (2, "value", "AnyValue")],
        "Stack": [(1, "location_indices", "int32*")],
        "ExportProfilesServiceResponse": [(1, "partial_success", "ExportProfilesPartialSuccess")],
        "ExportProfilesPartialSuccess": [(1, "rejected_profiles", "int64"), (2, "error_message", "string")],
        "Status": [(1, "code", "int32"), (2, "message", "string")],  # google.rpc's
    },
)
ProfilesData, ExportResponse, Status = (
    _CLASSES[name] for name in ("ProfilesData", "ExportProfilesServiceResponse", "Status")
)
