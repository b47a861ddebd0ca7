"""What FastAPI cannot see for the OpenAPI description: bodies that a route reads itself, tokens, and refusals."""

from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel

from perfsift.server.web.refusals import Refusal

Schema = dict[str, Any]

BINARY: Schema = {"type": "string", "format": "binary"}
_SCHEMAS = "#/components/schemas/"
_TOKENS = {
    "token": {"type": "http", "scheme": "bearer"},
    "password": {"type": "http", "scheme": "basic", "description": "Any user, with a token as the password."},
}


def body_of(kinds: Mapping[str, Schema | type[BaseModel]]) -> Schema:
    """A route's `openapi_extra`, from the schema of each content type."""
    content = {
        kind: {"schema": body if isinstance(body, dict) else body.model_json_schema(ref_template=_SCHEMAS + "{model}")}
        for kind, body in kinds.items()
    }
    return {"requestBody": {"required": True, "content": content}}


def describe(app: FastAPI) -> None:
    generated = app.openapi

    def openapi() -> Schema:
        if app.openapi_schema:
            return app.openapi_schema
        description = generated()
        schemas = description["components"]["schemas"]
        for name in ("HTTPValidationError", "ValidationError"):
            schemas.pop(name, None)
        schemas["Refusal"] = Refusal.model_json_schema()
        refusal = {
            "description": "A refusal",
            "content": {"application/json": {"schema": {"$ref": f"{_SCHEMAS}Refusal"}}},
        }
        for operation in (operation for path in description["paths"].values() for operation in path.values()):
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = refusal
            for content in operation.get("requestBody", {}).get("content", {}).values():
                schemas |= content["schema"].pop("$defs", {})
        description["components"]["securitySchemes"] = _TOKENS
        description["security"] = [{name: []} for name in _TOKENS]
        return description

    app.openapi = openapi  # type: ignore[method-assign]
