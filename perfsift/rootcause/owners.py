"""Who owns a regression, by the repository's CODEOWNERS."""

import re
from collections.abc import Collection

from codeowners import CodeOwners

from perfsift.errors import ConfigError
from perfsift.findings import Regression
from perfsift.frames import same_file, split_frame

PLACES = (".github/CODEOWNERS", "CODEOWNERS", "docs/CODEOWNERS", ".gitlab/CODEOWNERS")  # in GitHub's order


class Owners:
    """`files` are the service's, and `prefix` is its folder in the repository."""

    def __init__(self, text: str = "", files: Collection[str] = (), prefix: str = "", place: str = "") -> None:
        self._files, self._prefix = files, prefix
        try:
            self._rules = CodeOwners(re.sub(r"[ \t]#.*", "", text))
        except (ValueError, re.error) as error:
            raise ConfigError(f"a pattern is not valid ({error})", "Correct it, and commit the file.", place) from None

    def of(self, regression: Regression) -> tuple[str, ...]:
        """Those of its subroutine's file, and of the files in which its likeliest cause bears on it."""
        sampled = split_frame(regression.subroutine)[1] if regression.is_share else ""
        files = [sampled] if sampled in self._files else [file for file in self._files if same_file(sampled, file)]
        files += [file for cause in regression.causes[:1] for file in cause.files]
        return tuple(sorted({owner for file in files for _, owner in self._rules.of(self._prefix + file)}))
