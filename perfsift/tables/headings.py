"""What a column's heading says that it is for."""

import re
from functools import lru_cache
from typing import Literal

from perfsift.tables.names import words

Role = Literal["time", "counter", "id", "revision", "version", "name", "trial", "unit", "direction", "note", "value"]

_NUMBER = "(?:_?(?:id|no|nr|num|number|idx|index))?"
_PATTERNS: dict[Role, str] = {
    "time": r"(?:time|date_?time|date|day|when|ts|epoch|created|started)(?:_?(?:utc|gmt|local))?|(?:.*_)?time_?stamp.*"
    r"|.*_(?:at|date|datetime)|(?:commit|author|push|unix|epoch)_?time|date_.*|year|month|week",
    "counter": rf"(?:ci_|github_)?(?:run|build|push|pipeline){_NUMBER}|seq|sequence",
    "id": rf"|(?:id|idx|index|no|nr|number|row|step|iteration|job|workflow|pr|pull_request){_NUMBER}|unnamed_0"
    r"|index_level_0|.*_id",
    "revision": r"(?:git_?|github_|head_|short_)?(?:commit|rev|revision|changeset|sha1?|hash)(?:_?(?:id|sha|hash))?",
    "version": r"version|tag|release",
    "name": r"(?:metric|bench|benchmark|test|case|test_?case|scenario|suite|measure|measurement|series|workload)"
    r"(?:_?name)?|name|full_?name|command|variable|function|query|signature(?:_id)?|param(?:eter)?_.*",
    "trial": rf"(?:trial|replicate|replica|repetition|rep|repeat){_NUMBER}",
    "unit": r"(?:time_|score_|value_)?units?",
    "direction": r"direction|better|(?:lower|higher|smaller|bigger)_is_better",
    "note": r"branch|machine|host|hostname|node|runner|os|platform|arch|python|author|comment|notes?|message|status"
    r"|attempt|seed|pid|exit_?(?:code|status)|return_?code|threads|iterations|rounds|samples|.*_version"
    r"|range|extra|(?:.*_)?(?:std|std_?dev|stdev|std_?err|sd)|score_error.*",
    "value": r"values?|result|score",
}
# A commit's id is a revision before it is an id.
_ORDER: tuple[Role, ...] = ("revision", "counter", "trial", "name", "time", "id", "version", "unit", "direction")
_COMPILED = {role: re.compile(_PATTERNS[role]) for role in (*_ORDER, "note", "value")}


@lru_cache(4096)
def role_of(heading: str) -> Role | None:
    """Returns what a column with this heading is for, or None for an unknown heading, such as a metric's."""
    name = "_".join(words(heading[:200]))
    if not name and heading.strip("# "):  # a sign, such as %
        return None
    return next((role for role, pattern in _COMPILED.items() if pattern.fullmatch(name)), None)
