"""Where the store is, how long it keeps samples, and where scans run."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from perfsift.config.values import Age, LocalPath, Settings, Url, _address, _age, _located

S3_SCHEME = "s3://"
LEASE_SECONDS = 30


def _location(value: object, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Path | str:
    if not isinstance(value, str | Path):
        raise ValueError(f"{value!r} does not fit here; it takes a path. For S3, write s3://bucket/folder")
    if "://" not in (text := str(value)):
        return _located(Path(value), info)
    if not re.fullmatch(rf"{S3_SCHEME}[\w.-]{{3,63}}(/(?!\.\.?(/|$))[^/?#]+)*/?", text):
        raise ValueError("this is not the address of a store; give a path, or one such as s3://bucket/folder")
    return text.rstrip("/")


def _age_or_word(value: object) -> object:
    if value in (None, "auto", "never"):
        return value
    if not re.match(r"\s*[\d.]", str(value)):
        raise ValueError(f"{value!r} does not fit here; write auto, never, or an age such as 30d")
    return _age(value)


def _is_address(text: str) -> bool:
    try:
        return bool(_address(text))
    except ValueError:
        return False


def _cluster_address(text: str) -> str:
    if text != "auto" and not (":" in text and _is_address(text)):
        raise ValueError(f"{text!r} is not a Ray head's address; write one such as 10.0.0.5:6379, or auto")
    return text


StoreLocation = Annotated[Path | str, WrapValidator(_location)]  # text is an address on S3
ClusterAddress = Annotated[str, AfterValidator(_cluster_address)]


class S3(Settings):
    """How to reach a store on S3. Keys come from the environment or `~/.aws`, never from the settings."""

    endpoint: Url | None = None
    region: str | None = None
    instance_role: bool = False
    state: LocalPath = Field(default=Path("state"), validate_default=True)


class Retention(Settings):
    """Without `prune_after`, a new store has `auto`, and one that was upgraded has `never`."""

    prune_after: Annotated[int | Literal["auto", "never"] | None, BeforeValidator(_age_or_word)] = None
    thin_after: Age | None = Field(default=None, gt=0)
    drop_after: Age | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.thin_after and self.drop_after and self.thin_after >= self.drop_after:
            raise ValueError("samples would be dropped before they are thinned; make `thin_after` the shorter one")
        return self


class Ray(Settings):
    address: ClusterAddress | None = None
