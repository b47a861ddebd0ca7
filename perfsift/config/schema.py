"""The JSON Schema of `pipeline.yaml`, for editors. It knows keys and kinds of value, and loading checks the rest."""

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from perfsift.config.root import Config
from perfsift.config.scans import Scan

_SCALARS = ("int", "float", "nullable")


class _AsWritten(GenerateJsonSchema):
    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """Such as `10m`, `0.5%` or `off`, which a validator turns into a number or an address."""
        if schema["schema"]["type"] in _SCALARS:
            return {"type": ["string", "number", "boolean"]}
        return super().function_before_schema(schema)

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])  # a default is kept in other units than it is written in

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        found = super().model_schema(schema)
        if schema["cls"] is Scan:
            found["required"] = ["name"]  # the windows' defaults depend on the service's `bin`
        return found if "required" in found else found | {"type": ["object", "null"]}

    def dict_schema(self, schema: core_schema.DictSchema) -> JsonSchemaValue:
        return super().dict_schema(schema) | {"type": ["object", "null"]}

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def json_schema() -> JsonSchemaValue:
    schema = Config.model_json_schema(schema_generator=_AsWritten)
    return {"$schema": _AsWritten.schema_dialect, **schema, "title": "perfsift's pipeline.yaml"}
