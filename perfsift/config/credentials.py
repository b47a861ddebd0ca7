"""Settings that say where a secret is. A secret is never a setting: a setting names the variable that holds it."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from perfsift.config.values import Name, Settings


def _variable(text: str) -> str:
    if not re.fullmatch(r"[A-Z_][A-Z0-9_]*", text):  # it may be the secret itself, so it is not repeated
        raise ValueError("this is not the name of an environment variable; write one such as SLACK_WEBHOOK")
    return text


Variable = Annotated[str, AfterValidator(_variable)]


class Credentials(Settings):
    """A bearer token, or with `user` a password."""

    token_env: Variable | None = None
    user: Name | None = None

    @model_validator(mode="after")
    def _check_password(self) -> Self:
        if self.user and not self.token_env:
            raise ValueError("`user` has no password; set `token_env` to the variable that holds it")
        return self
